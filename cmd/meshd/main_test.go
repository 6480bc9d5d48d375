package main

import (
	"context"
	"encoding/json"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"meshd/internal/control"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"meshd": main}) }

// The scripts run on the machine's own network, so none may start a daemon or
// clean up after one. Package daemon tests those in the lab.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("GORACE", "atexit_sleep_ms=0") // or each command would take a second
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"serve": serve},
	})
}

// serve is "serve SOCKET FILE". It stands in for a daemon whose snapshot is the JSON in FILE.
func serve(script *testscript.TestScript, _ bool, args []string) {
	var snapshot control.Snapshot
	script.Check(json.Unmarshal([]byte(script.ReadFile(args[1])), &snapshot))
	server, err := control.Serve(script.MkAbs(args[0]), func(context.Context, control.Query) (control.Snapshot, error) { return snapshot, nil })
	script.Check(err)
	script.Defer(func() { server.Close() })
}
