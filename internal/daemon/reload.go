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
			d.mailbox.post(d.notifyReloading)
			wanted, err := load(d.options.Config)
			d.mailbox.post(func() { d.reload(wanted, err) })
		case <-ctx.Done():
			d.mailbox.post(d.leave)
			return
		case <-d.mailbox.closed:
			return
		}
	}
}

func (d *daemon) reload(wanted config.Config, err error) {
	defer d.notifyReady()
	d.warn(aboutConfig) // so that each reload says what is wrong with it
	if err != nil {
		var mistakes []string
		for mistake := range strings.SplitSeq(err.Error(), "\n") {
			mistakes = append(mistakes, "the config was not reloaded, and the old settings stay: "+mistake)
		}
		d.warn(aboutConfig, mistakes...)
		return
	}
	if keys := config.NeedsRestart(d.initial, wanted); len(keys) > 0 {
		d.warn(aboutConfig, "restart meshd to change "+strings.Join(keys, ", "))
	}
	d.config = keepPrefixes(d.config, wanted)
	d.log.setLevel(d.config.LogLevel)
	d.node.Reconfigure(d.now, d.config.Node)
	d.reconfigureLedger()
	d.apply()
	d.steerClasses()
	d.admitNeighbors()
	d.batteryTimer.Within(0)
	d.survey()
	d.log.info("reloaded the config")
}

// keepPrefixes holds back, with a change to the mesh's prefixes, the settings
// that were checked against the new ones.
func keepPrefixes(running, wanted config.Config) config.Config {
	if old, node := running.Node, &wanted.Node; old.Prefix4 != node.Prefix4 || old.Prefix6 != node.Prefix6 {
		node.Prefix4, node.Prefix6 = old.Prefix4, old.Prefix6
		node.Addresses, node.Announce, node.Accept, wanted.UplinkCheck = old.Addresses, old.Announce, old.Accept, running.UplinkCheck
	}
	return wanted
}
