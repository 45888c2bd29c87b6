apiVersion: v1
kind: Namespace
metadata:
  name: abcdist
  labels:
    pod-security.kubernetes.io/enforce: restricted
