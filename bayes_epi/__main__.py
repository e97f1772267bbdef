from bayes_epi.cli import main

main()
