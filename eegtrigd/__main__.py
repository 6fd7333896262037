from eegtrigd.cli.main import main

main()
