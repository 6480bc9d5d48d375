// Package names tests DNS with real daemons, and with Debian's dig, dnsmasq, Avahi and systemd-resolved.
package names
