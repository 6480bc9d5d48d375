package config

import (
	"fmt"
	"time"

	"meshd/internal/trust"
)

var trustKeys = []key[Config]{
	define("trust.control_weight", fraction[float64], func(c *Config) *float64 { return &c.Node.Trust.ControlWeight }),
	define("trust.window", duration(time.Second, 24*time.Hour), func(c *Config) *time.Duration { return &c.Node.Trust.Window }),
	define("trust.update_interval", duration(0, time.Hour), func(c *Config) *time.Duration { return &c.Node.Trust.UpdateInterval }),
	define("trust.threshold", fraction[trust.Trust], func(c *Config) *trust.Trust { return &c.Node.Trust.Threshold }),
	define("trust.required", fraction[trust.Trust], func(c *Config) *trust.Trust { return &c.Node.RequiredTrust }),
	define("trust.fast_detector", boolean, func(c *Config) *bool { return &c.Node.Trust.FastDetector }),
}

// checkTrust keeps a blacklisted relay from being trusted enough. It blames the key that was set last.
func checkTrust(c *Config, in *scope) {
	threshold, required := c.Node.Trust.Threshold, c.Node.RequiredTrust
	if !in.valid("trust.threshold", "trust.required") || threshold.Percent() < required.Percent() {
		return
	}
	rounding := ""
	if threshold < required {
		rounding = ", when both are rounded to two decimal places"
	}
	if low, high := in.setting("trust.threshold"), in.setting("trust.required"); low.order > high.order {
		low.reject(fmt.Sprintf("it must be below trust.required, which is %v%s", required, rounding))
	} else {
		high.reject(fmt.Sprintf("it must be above trust.threshold, which is %v%s", threshold, rounding))
	}
}
