package daemon

import (
	"meshd/internal/daemon/eventlog"
	"meshd/internal/kernel/firewall"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// accessControl keeps the kernel from accepting plain IP from outsiders to a
// closed mesh, from neighbours that the node refuses to serve, and for a node that takes only encrypted data.
type accessControl struct {
	log       *eventlog.Log
	warnings  *warnings
	setAccess func(firewall.Access) error
	closed    bool

	installed firewall.Access
}

// update replaces the kernel's access list. An open mesh that refuses nobody has none, and needs no nftables.
func (a *accessControl) update(neighbors []wire.MAC, refused []output.Station, encrypt bool) {
	access := firewall.Access{Closed: a.closed, EncryptedOnly: encrypt}
	if a.closed {
		access.Allowed = neighbors
	}
	for _, foe := range refused {
		access.Denied = append(access.Denied, foe.MAC)
	}
	if a.closed || len(a.installed.Denied)+len(refused) > 0 || encrypt != a.installed.EncryptedOnly {
		a.install(access)
	}
}

func (a *accessControl) install(access firewall.Access) {
	a.installed = access
	switch err := a.setAccess(access); {
	case err != nil && access.Closed:
		a.warnings.set(aboutAccess, "the mesh is closed, but outsiders' plain packets are not kept out: "+err.Error())
	case err != nil && access.EncryptedOnly:
		a.warnings.set(aboutAccess, "encrypt is set, but some plain packets for this node may not be kept out: "+err.Error())
	case err != nil && len(access.Denied) > 0:
		a.warnings.set(aboutAccess, "cooperation.enforce is set, but the kernel still forwards foes' plain packets: "+err.Error())
	default:
		a.log.Failure("cannot remove the nftables table", err)
		a.warnings.set(aboutAccess)
	}
}
