from pyfmi_ctl.cli import main

main()
