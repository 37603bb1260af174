from sitktopo.cli import main

main(prog_name="sitktopo")
