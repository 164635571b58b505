from seqsql.cli.main import main

main()
