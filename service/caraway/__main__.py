from caraway.cli import main

main()
