package daemon

import (
	"meshd/internal/daemon/eventlog"
	"meshd/internal/kernel/firewall"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// accessControl keeps the kernel from accepting plain IP from outsiders to a
// closed mesh, and from neighbours that the node refuses to serve.
type accessControl struct {
	log       *eventlog.Log
	warnings  *warnings
	setAccess func(firewall.Access) error
	closed    bool

	refusing bool // the kernel's list last had a neighbour to refuse
}

// update replaces the kernel's access list. An open mesh that refuses nobody has none, and needs no nftables.
func (a *accessControl) update(neighbors []wire.MAC, refused []output.Station) {
	access := firewall.Access{Closed: a.closed}
	if a.closed {
		access.Allowed = neighbors
	}
	for _, foe := range refused {
		access.Denied = append(access.Denied, foe.MAC)
	}
	if a.closed || a.refusing || len(refused) > 0 {
		a.install(access)
	}
}

func (a *accessControl) install(access firewall.Access) {
	a.refusing = len(access.Denied) > 0
	switch err := a.setAccess(access); {
	case err != nil && access.Closed:
		a.warnings.set(aboutAccess, "the mesh is closed, but outsiders' plain packets are not kept out: "+err.Error())
	case err != nil && a.refusing:
		a.warnings.set(aboutAccess, "cooperation.enforce is set, but the kernel still forwards foes' plain packets: "+err.Error())
	default:
		a.log.Failure("cannot remove the nftables table", err)
		a.warnings.set(aboutAccess)
	}
}
