package config

// DefaultResolvConf lists the host's own resolvers.
const DefaultResolvConf = "/etc/resolv.conf"

var dnsKeys = []key[Config]{
	define("resolv_conf", filePath, func(c *Config) *string { return &c.ResolvConf }),
}
