package daemon

import (
	"context"
	"log/slog"
	"slices"
	"strings"

	"meshd/internal/config"
	"meshd/internal/control"
)

func (d *daemon) awaitSignals(ctx context.Context) {
	for {
		select {
		case <-d.options.Reload:
			_, _ = d.reloadConfig(ctx) // the outcome is in the log, and an error means that meshd is stopping
		case <-ctx.Done():
			d.mailbox.Post(d.leave)
			return
		case <-d.mailbox.Closed():
			return
		}
	}
}

// reloadConfig reads the config outside the loop, since the disk may be slow, and waits for the loop to apply it.
func (d *daemon) reloadConfig(ctx context.Context) (*control.Reload, error) {
	d.reloading.Lock()
	defer d.reloading.Unlock()
	wanted, mistakes := load(d.options.Config)
	outcome := &control.Reload{Changed: []string{}, NeedsRestart: []string{}, Errors: []string{}}
	err := d.queries.Call(ctx, func() {
		d.systemd.reloading()
		defer d.systemd.ready()
		if mistakes != nil {
			outcome.Errors = strings.Split(mistakes.Error(), "\n")
		} else {
			d.reload(wanted, outcome)
		}
		d.warnOfReload(outcome)
	})
	if err != nil {
		return nil, err
	}
	return outcome, nil
}

func (d *daemon) reload(wanted config.Config, outcome *control.Reload) {
	applied := keepPrefixes(d.config, wanted)
	outcome.Changed = append(outcome.Changed, config.Changed(d.config, applied)...)
	outcome.NeedsRestart = append(outcome.NeedsRestart, slices.Concat(config.NeedsRestart(d.initial, wanted), config.Changed(applied, wanted))...)
	d.config = applied
	d.log.SetLevel(d.config.LogLevel)
	d.node.Reconfigure(d.now, d.config.Node)
	d.ledger.reconfigure(bankRoleOf(d.config))
	d.apply()
	d.tunnel.steer(d.config.Node.Classes)
	d.admitNeighbors()
	d.battery.setThreshold(d.config.LowBattery)
	d.reloads++
	d.surveys.runNow()
	d.log.Info("reloaded the config", slog.String("changed", strings.Join(outcome.Changed, ",")))
}

func (d *daemon) warnOfReload(outcome *control.Reload) {
	var sentences []string
	for _, mistake := range outcome.Errors {
		sentences = append(sentences, "the config was not reloaded, and the old settings stay: "+mistake)
	}
	if len(outcome.NeedsRestart) > 0 {
		sentences = append(sentences, "restart meshd to change "+strings.Join(outcome.NeedsRestart, ", "))
	}
	d.warnings.set(aboutConfig) // clearing the old warnings has a repeated mistake logged again
	d.warnings.set(aboutConfig, sentences...)
}

// keepPrefixes holds back a change to the mesh's prefixes, which needs a restart.
// It also holds back the settings that were checked against the new prefixes.
func keepPrefixes(running, wanted config.Config) config.Config {
	if old, node := running.Node, &wanted.Node; old.Prefix4 != node.Prefix4 || old.Prefix6 != node.Prefix6 {
		node.Prefix4, node.Prefix6 = old.Prefix4, old.Prefix6
		node.Addresses, node.Announce, node.Accept, wanted.UplinkCheck = old.Addresses, old.Announce, old.Accept, running.UplinkCheck
		node.ShareUplink = old.ShareUplink // it was checked against the new announce
	}
	return wanted
}
