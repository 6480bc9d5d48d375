package manager

import (
	"fmt"
	"net"
	"os"
	"strings"
	"time"
)

// Supplicant is the hold of a wpa_supplicant on the interface of that name. It is reached through
// its control socket, since one that ifupdown, dhcpcd or netplan starts is not on D-Bus.
type Supplicant string

// Holds reports whether a wpa_supplicant has a control socket for the interface.
func (s Supplicant) Holds() bool { return s.socket() != "" }

// Release has wpa_supplicant disconnect, and neither scan nor connect until Resume.
func (s Supplicant) Release() error {
	if err := s.command("DISCONNECT"); err != nil {
		return fmt.Errorf("%[1]s: wpa_supplicant may take the interface back, since it cannot be told to let go: %[2]w; "+
			"stop it, as with: systemctl disable --now wpa_supplicant@%[1]s", s, err)
	}
	return nil
}

// Resume has wpa_supplicant look for its networks again.
func (s Supplicant) Resume() error {
	if err := s.command("RECONNECT"); err != nil {
		return fmt.Errorf("%[1]s: give the interface back to wpa_supplicant: %[2]w; run: wpa_cli -i %[1]s reconnect", s, err)
	}
	return nil
}

// socket returns the path of the control socket, or nothing. The kernel's list shows
// it even where its directory is private, and has only this network namespace's.
func (s Supplicant) socket() string {
	sockets, _ := os.ReadFile("/proc/thread-self/net/unix")
	for field := range strings.FieldsSeq(string(sockets)) {
		if strings.TrimPrefix(field, "/var") == "/run/wpa_supplicant/"+string(s) {
			return field
		}
	}
	return ""
}

func (s Supplicant) awaitGone() {
	const longest, pause = 3 * time.Second, 50 * time.Millisecond
	for deadline := time.Now().Add(longest); s.Holds() && time.Now().Before(deadline); {
		time.Sleep(pause)
	}
}

// command succeeds if there is no wpa_supplicant to obey it.
func (s Supplicant) command(text string) error {
	path := s.socket()
	if path == "" {
		return nil
	}
	// The answer needs an address to go to, and an abstract one leaves no file behind.
	own := fmt.Sprintf("@meshd/%d/%s", os.Getpid(), s)
	conn, err := net.DialUnix("unixgram", &net.UnixAddr{Name: own}, &net.UnixAddr{Name: path})
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	if _, err := conn.Write([]byte(text)); err != nil {
		return err
	}
	buffer := make([]byte, 64)
	n, err := conn.Read(buffer)
	if answer := strings.TrimSpace(string(buffer[:n])); err == nil && answer != "OK" {
		return fmt.Errorf("it answered %s with %q", text, answer)
	}
	return err
}
