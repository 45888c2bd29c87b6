"""``python -m abcdist``."""

from abcdist.cli.main import main

raise SystemExit(main())
