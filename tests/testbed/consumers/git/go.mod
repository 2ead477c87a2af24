module glhook.dev/testbed/git

go 1.26.0
