module glhook.dev/testbed/git

go 1.27.0
