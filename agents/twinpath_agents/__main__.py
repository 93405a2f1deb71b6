from twinpath_agents.cli import main

raise SystemExit(main())
