"""The density and the draws of a `Reference`, in SIMD lanes."""
