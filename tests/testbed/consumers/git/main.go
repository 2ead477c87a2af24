// Command git-server serves the repositories below a folder: git-server ADDRESS FOLDER.
package main

import (
	"log"
	"net/http"
	"net/http/cgi"
	"os"
	"os/exec"
)

func main() {
	git, err := exec.LookPath("git")
	if err != nil {
		log.Fatal(err)
	}
	env := []string{"GIT_PROJECT_ROOT=" + os.Args[2], "GIT_HTTP_EXPORT_ALL=1"}
	log.Fatal(http.ListenAndServe(os.Args[1], &cgi.Handler{Path: git, Args: []string{"http-backend"}, Env: env}))
}
