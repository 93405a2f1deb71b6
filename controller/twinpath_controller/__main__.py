from twinpath_controller.cli import main

raise SystemExit(main())
