from mocsa_jax.cli import main

raise SystemExit(main())
