from resfm_cli.cli.main import main

main()
