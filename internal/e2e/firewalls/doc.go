// Package firewalls tests real daemons on hosts that filter packets.
package firewalls
