from unfolded_uamp.cli.main import main

main()
