from patro_sim._cli.app import main

main()
