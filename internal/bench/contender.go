package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"meshd/internal/lab"
)

// The columns of the table.
const (
	meshd      = "meshd"
	encrypted  = "meshd-encrypt"
	babeld     = "babeld"
	babeldFast = "babeld-0.25s"
	bird       = "bird"
	yggdrasil  = "yggdrasil"
	static     = "static"
)

var (
	columns = []string{meshd, encrypted, babeld, babeldFast, bird, yggdrasil, static}
	// daemons leaves out meshd with encrypt, which differs only in how data travels.
	daemons = []string{meshd, babeld, babeldFast, bird, yggdrasil}
	// visibleRouters leaves out Yggdrasil, whose data the lab cannot tell from its control traffic.
	visibleRouters = columns[:len(columns)-2]
)

// contender is one way to route a lab.
type contender struct {
	name    string
	program string
	config  string // meshd's
	// launch starts it on one node, and returns the node's address.
	launch func(context.Context, contender, *lab.Node) (*lab.Process, netip.Addr, error)
}

func (b *bench) findContenders(binary string) {
	b.present = []contender{
		{name: meshd, program: binary, launch: launchMeshd},
		{name: encrypted, program: binary, config: "encrypt = true", launch: launchMeshd},
		{name: static},
	}
	for _, c := range []contender{
		{name: babeld, program: "babeld", launch: launchBabeld},
		{name: babeldFast, program: "babeld", launch: launchBabeld},
		{name: bird, program: "bird", launch: launchBird},
		{name: yggdrasil, program: "yggdrasil", launch: launchYggdrasil},
	} {
		path, err := exec.LookPath(c.program)
		if err != nil {
			path, err = exec.LookPath("/usr/sbin/" + c.program)
		}
		if err != nil {
			b.table.notes = append(b.table.notes, fmt.Sprintf("%s was skipped: the program %s is not installed.", c.name, c.program))
			continue
		}
		c.program = path
		b.present = append(b.present, c)
	}
}

// installed returns those of the named contenders that can run here.
func (b *bench) installed(names ...string) []contender {
	return slices.DeleteFunc(slices.Clone(b.present), func(c contender) bool { return !slices.Contains(names, c.name) })
}

// chosen is installed, less those that the user left out.
func (b *bench) chosen(names ...string) []contender {
	return slices.DeleteFunc(b.installed(names...), func(c contender) bool { return len(b.Only) > 0 && !slices.Contains(b.Only, c.name) })
}

// mesh is a lab that a contender routes.
type mesh struct {
	*lab.Lab
	processes map[int]*lab.Process
	addresses map[int]netip.Addr
}

// newMesh builds a lab on which nothing runs yet. The caller closes it.
func newMesh(config lab.Config) (*mesh, error) {
	l, err := lab.New(config)
	if err != nil {
		return nil, err
	}
	return &mesh{Lab: l, processes: map[int]*lab.Process{}, addresses: map[int]netip.Addr{}}, nil
}

// start builds a lab and runs the contender on every node but the spare ones. The caller closes it.
func (c contender) start(ctx context.Context, config lab.Config, spare ...int) (*mesh, error) {
	m, err := newMesh(config)
	if err != nil {
		return nil, err
	}
	if err := c.populate(ctx, m, spare); err != nil {
		return nil, errors.Join(fmt.Errorf("start %s: %w", c.name, err), m.Close())
	}
	return m, nil
}

func (c contender) populate(ctx context.Context, m *mesh, spare []int) (err error) {
	for _, node := range m.Nodes() {
		m.addresses[node.ID] = node.Numbered()
		if c.launch == nil || slices.Contains(spare, node.ID) {
			continue
		}
		if m.processes[node.ID], m.addresses[node.ID], err = c.launch(ctx, c, node); err != nil {
			return err
		}
	}
	if c.launch == nil {
		return m.StaticRoutes()
	}
	// Let the last neighbours meet, or the first route found may not be the shortest.
	return sleep(ctx, time.Second)
}

func launchMeshd(ctx context.Context, c contender, node *lab.Node) (*lab.Process, netip.Addr, error) {
	daemon, err := node.StartDaemon(lab.DaemonOptions{Binary: c.program, Numbered: true, Config: c.config})
	if err != nil {
		return nil, netip.Addr{}, err
	}
	return daemon.Process, node.Numbered(), daemon.AwaitReady(ctx)
}

// addToRadio gives a node addresses, where the Babel daemons look for them.
func addToRadio(node *lab.Node, addrs ...netip.Addr) error {
	return node.Do(func() error {
		radio, err := netlink.LinkByName(node.Radio().Name)
		for _, addr := range addrs {
			if err == nil {
				err = netlink.AddrAdd(radio, &netlink.Addr{IPNet: netlink.NewIPNet(addr.AsSlice())})
			}
		}
		return err
	})
}

// launchRouter does for a daemon what meshd does for itself.
func launchRouter(node *lab.Node, program string, args ...string) (*lab.Process, netip.Addr, error) {
	err := errors.Join(addToRadio(node, node.Numbered()), node.SetSysctl("net.ipv4.ip_forward", "1"))
	for _, setting := range []string{"all.send_redirects", "radio0.send_redirects", "all.rp_filter", "radio0.rp_filter"} {
		err = errors.Join(err, node.SetSysctl("net.ipv4.conf."+setting, "0"))
	}
	if err != nil {
		return nil, netip.Addr{}, err
	}
	process, err := node.Start(program, args...)
	return process, node.Numbered(), err
}

func launchBabeld(_ context.Context, c contender, node *lab.Node) (*lab.Process, netip.Addr, error) {
	args := []string{"-c", os.DevNull, "-I", "", "-S", node.StateDir(), "-w"}
	if c.name == babeldFast {
		args = append(args, "-h", "0.25")
	}
	return launchRouter(node, c.program, append(args, "-C", "redistribute local ip 10.77.0.0/16 allow", "-C", "redistribute local deny", "radio0")...)
}

const birdConfig = `router id %v;
protocol device {}
protocol direct { interface "radio0"; ipv4; }
protocol babel { ipv4 { import all; export all; }; interface "radio0" { type wireless; }; }
protocol kernel { ipv4 { export where source = RTS_BABEL; }; }
`

func launchBird(_ context.Context, c contender, node *lab.Node) (*lab.Process, netip.Addr, error) {
	if err := os.WriteFile(node.ConfigFile(), fmt.Appendf(nil, birdConfig, node.Numbered()), 0o600); err != nil {
		return nil, netip.Addr{}, err
	}
	return launchRouter(node, c.program, "-f", "-c", node.ConfigFile(), "-s", node.Socket())
}

func launchYggdrasil(ctx context.Context, c contender, node *lab.Node) (*lab.Process, netip.Addr, error) {
	var settings map[string]json.RawMessage
	text, err := node.Run(ctx, c.program, "-genconf", "-json")
	if err = errors.Join(err, json.Unmarshal(text, &settings)); err != nil {
		return nil, netip.Addr{}, err
	}
	settings["AdminListen"] = json.RawMessage(`"none"`)
	settings["MulticastInterfaces"] = json.RawMessage(`[{"Regex": "radio0", "Beacon": true, "Listen": true}]`)
	file := node.ConfigFile()
	text, err = json.Marshal(settings)
	if err = errors.Join(err, os.WriteFile(file, text, 0o600)); err != nil {
		return nil, netip.Addr{}, err
	}
	text, err = node.Run(ctx, c.program, "-useconffile", file, "-address")
	addr, unreadable := netip.ParseAddr(strings.TrimSpace(string(text)))
	if err = errors.Join(err, unreadable); err != nil {
		return nil, netip.Addr{}, err
	}
	process, err := node.Start(c.program, "-useconffile", file)
	return process, addr, err
}

// convergence is how long the slowest contender may take to find a route.
const convergence = 3 * time.Minute

// steadyFlow starts 50 datagrams a second, and waits until they all arrive.
func (m *mesh) steadyFlow(ctx context.Context, from, to int) (*lab.Flow, error) {
	flow, err := m.Node(from).Flow(m.Node(to), m.addresses[to], lab.FlowOptions{})
	if err != nil {
		return nil, err
	}
	return flow, flow.AwaitSteady(ctx, time.Second, convergence)
}

// inTurn measures one contender after another, and goes on after a failure.
func inTurn(ctx context.Context, contenders []contender, measure func(contender) error) (err error) {
	for _, c := range contenders {
		if ctx.Err() != nil {
			break
		}
		if failure := measure(c); failure != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", c.name, failure))
		}
	}
	return err
}
