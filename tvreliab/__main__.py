"""`python -m tvreliab`."""

from tvreliab.cli import main

raise SystemExit(main())
