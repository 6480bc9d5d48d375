package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"meshd/internal/lab/guest"
)

func TestAKernelWithoutIPv6CarriesIPv4(t *testing.T) {
	t.Parallel()
	guest.Machine{CommandLine: "ipv6.disable=1"}.Run(t, func(t *testing.T) {
		air := guest.NewAir(t, guest.AdHoc, 3)
		air.Chain(t, 0, 1, 2)
		var stations []*station
		for number, radio := range air.Radios {
			stations = append(stations, startStation(t, radio, number, "--set", "monitor=false"))
		}
		relay := stations[1]
		guest.Await(t, "both neighbours", func() bool { return relay.look().Status.Neighbors == 2 })
		guest.Await(t, "traffic through the relay", courier(t, stations[0], stations[2]))
		if warnings := strings.Join(relay.look().Status.Warnings, "\n"); !strings.Contains(warnings, "ipv6.disable=1") {
			t.Errorf("the warnings are %q", warnings)
		}
		must(t, stations[0].cmd.Process.Kill())
		_ = stations[0].cmd.Wait() // it reports the kill
		stations[0].run("--set", "listen=:7447", "--set", "peers=127.0.0.1:7447")
		guest.Await(t, "a node to dial itself", func() bool { return strings.Contains(stations[0].look().StatusText(), "is this node") })
		run := func(args ...string) string {
			var output []byte
			if err := relay.NS.Do(func() (err error) {
				output, err = exec.Command("meshd", append(args, "--socket", filepath.Join(relay.dir, "socket"))...).CombinedOutput()
				return err
			}); err != nil {
				t.Errorf("meshd %s: %v\n%s", args[0], err, output)
			}
			return string(output)
		}
		if report := run("doctor", "--config", os.DevNull); !strings.Contains(report, "ipv6.disable=1") {
			t.Errorf("the doctor says:\n%s", report)
		}
		must(t, relay.cmd.Process.Kill())
		_ = relay.cmd.Wait() // it reports the kill
		run("cleanup")
	}, "meshd/cmd/meshd")
}
