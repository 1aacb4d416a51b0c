"""`python -m basix_alfeld`."""

from .cli.main import main

raise SystemExit(main())
