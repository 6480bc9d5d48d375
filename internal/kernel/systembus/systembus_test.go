package systembus

import (
	"net"
	"path/filepath"
	"testing"

	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
	"meshd/internal/lab/netns"
)

func TestMain(m *testing.M) { need.Main(m) }

func TestABusInAnotherNamespaceIsToldApart(t *testing.T) {
	need.Namespaces(t)
	path := filepath.Join(t.TempDir(), "bus")
	t.Setenv("DBUS_SYSTEM_BUS_ADDRESS", "unix:path="+path+",guid=0")
	bus, err := net.Listen("unix", path)
	labtest.Must(t, err)
	defer bus.Close()
	if !IsInThisNetwork() {
		t.Error("the bus is not found in its own namespace")
	}
	other, err := netns.New()
	labtest.Must(t, err)
	defer other.Close()
	labtest.Must(t, other.Do(func() error {
		// The bus's end of a connection is listed in the client's namespace, under the bus's path.
		conn, err := net.Dial("unix", path)
		if err != nil {
			return err
		}
		if IsInThisNetwork() {
			t.Error("the bus is found in a client's namespace")
		}
		return conn.Close()
	}))
}
