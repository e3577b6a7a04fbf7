from jaxlr.cli.main import main

main()
