package sysctl_test

import (
	"os"
	"path/filepath"
	"testing"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/sysctl"
	"meshd/internal/lab/need"
)

func TestMain(m *testing.M) { need.Main(m) }

func expect(t *testing.T, name sysctl.Name, want int) {
	t.Helper()
	if got, err := sysctl.Read(name); got != want || err != nil {
		t.Errorf("%v is %d, %v; want %d", name, got, err, want)
	}
}

func TestRestoreCoversNewInterfacesAndSparesOthersChanges(t *testing.T) {
	n := rig.Enter(t)
	n.Join("eth0.5", n, "eth1")
	ra := func(iface string) sysctl.Name { return sysctl.IPv6(iface, "accept_ra") }
	if got := ra("eth0.5").String(); got != "net.ipv6.conf.eth0/5.accept_ra" {
		t.Errorf("spelt %s", got)
	}
	var settings []sysctl.Setting
	for _, iface := range []string{"default", "eth0.5", "eth1"} {
		rig.Must(t, sysctl.Write(ra(iface), 1))
		settings = append(settings, sysctl.Setting{Name: ra(iface), Value: 2})
	}
	j := sysctl.OpenJournal("")
	if changed, failed := j.Apply(append(settings, sysctl.Setting{Name: ra("absent")})); len(changed) != 3 || failed != nil {
		t.Fatalf("changed %v, failed %v", changed, failed)
	}
	n.Join("late0", n, "late1")
	expect(t, ra("late0"), 2)
	rig.Must(t, sysctl.Write(ra("eth1"), 0))

	rig.Must(t, j.Restore())
	for iface, want := range map[string]int{"default": 1, "eth0.5": 1, "late0": 1, "eth1": 0} {
		expect(t, ra(iface), want)
	}
}

func TestABadFileStopsNothing(t *testing.T) {
	rig.Enter(t)
	name := sysctl.IPv4("lo", "accept_local")
	for text, file := range map[string]string{
		`{"ipv4/ip_fo`: "journal",
		`{"ipv4/conf/../ip_default_ttl":{"original":9,"ours":64}}`: "journal",
		"a file where a directory should be":                       "journal/below",
	} {
		dir := t.TempDir()
		rig.Must(t, os.WriteFile(filepath.Join(dir, "journal"), []byte(text), 0o600))
		j := sysctl.OpenJournal(filepath.Join(dir, file))
		j.Apply([]sysctl.Setting{{Name: name, Value: 1}})
		expect(t, name, 1)
		if j.Err() == nil {
			t.Errorf("no warning for %s", text)
		}
		rig.Must(t, j.Restore())
		expect(t, name, 0)
		expect(t, "ipv4/ip_default_ttl", 64)
	}
}
