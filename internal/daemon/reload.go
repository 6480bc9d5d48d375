package daemon

import (
	"context"
	"strings"

	"meshd/internal/config"
)

// awaitSignals reads the config outside the loop, since the disk may be slow.
func (d *daemon) awaitSignals(ctx context.Context) {
	for {
		select {
		case <-d.options.Reload:
			d.mailbox.Post(d.systemd.reloading)
			wanted, err := load(d.options.Config)
			d.mailbox.Post(func() { d.reload(wanted, err) })
		case <-ctx.Done():
			d.mailbox.Post(d.leave)
			return
		case <-d.mailbox.Closed():
			return
		}
	}
}

func (d *daemon) reload(wanted config.Config, err error) {
	defer d.systemd.ready()
	d.warnings.set(aboutConfig) // clearing the old warnings has a repeated mistake logged again
	if err != nil {
		var mistakes []string
		for mistake := range strings.SplitSeq(err.Error(), "\n") {
			mistakes = append(mistakes, "the config was not reloaded, and the old settings stay: "+mistake)
		}
		d.warnings.set(aboutConfig, mistakes...)
		return
	}
	if keys := config.NeedsRestart(d.initial, wanted); len(keys) > 0 {
		d.warnings.set(aboutConfig, "restart meshd to change "+strings.Join(keys, ", "))
	}
	d.config = keepPrefixes(d.config, wanted)
	d.log.SetLevel(d.config.LogLevel)
	d.node.Reconfigure(d.now, d.config.Node)
	d.ledger.reconfigure(bankRoleOf(d.config))
	d.apply()
	d.tunnel.steer(d.config.Node.Classes)
	d.admitNeighbors()
	d.battery.setThreshold(d.config.LowBattery)
	d.reloads++
	d.surveys.runNow()
	d.log.Info("reloaded the config")
}

// keepPrefixes holds back a change to the mesh's prefixes, which needs a restart.
// It also holds back the settings that were checked against the new prefixes.
func keepPrefixes(running, wanted config.Config) config.Config {
	if old, node := running.Node, &wanted.Node; old.Prefix4 != node.Prefix4 || old.Prefix6 != node.Prefix6 {
		node.Prefix4, node.Prefix6 = old.Prefix4, old.Prefix6
		node.Addresses, node.Announce, node.Accept, wanted.UplinkCheck = old.Addresses, old.Announce, old.Accept, running.UplinkCheck
	}
	return wanted
}
