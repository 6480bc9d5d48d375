package wifi

import (
	"errors"
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
)

// ErrNotJoined means that an 802.11s interface has not joined a mesh yet.
var ErrNotJoined = errors.New("no 802.11s mesh is joined")

// MeshParams are the settings that decide whether 802.11s does its own routing.
type MeshParams struct {
	// Forwarding is mesh_fwding: relay other stations' frames.
	Forwarding bool
	// NoLearn is mesh_nolearn: send straight to a peer, without looking for a
	// better path. Before Linux 5.9 it is always false.
	NoLearn bool
}

// SingleHop makes 802.11s a plain link between neighbours, as meshd needs.
var SingleHop = MeshParams{Forwarding: false, NoLearn: true}

// MeshParams reads the settings of an 802.11s interface. Joining a mesh resets them.
func (c *Client) MeshParams(ifi Interface) (MeshParams, error) {
	answer, err := c.conn.Get(unix.NL80211_CMD_GET_MESH_CONFIG, nl80211.On(ifi.Index))
	if err != nil {
		return MeshParams{}, fmt.Errorf("%s: read mesh_fwding and mesh_nolearn: %w", ifi.Name, refusal(err))
	}
	isSet := func(param uint16) bool {
		value, _ := nl80211.Find(answer.Data, unix.NL80211_ATTR_MESH_CONFIG, param)
		return len(value) > 0 && value[0] != 0
	}
	return MeshParams{
		Forwarding: isSet(unix.NL80211_MESHCONF_FORWARDING),
		NoLearn:    isSet(unix.NL80211_MESHCONF_NOLEARN),
	}, nil
}

// SetSingleHop sets mesh_fwding to 0 and mesh_nolearn to 1. The error wraps
// ErrNotJoined if it is too early for that.
func (c *Client) SetSingleHop(ifi Interface) (Undo, error) {
	before, err := c.MeshParams(ifi)
	if err != nil {
		return nil, err
	}
	if err := c.setMeshParams(ifi, SingleHop); err != nil {
		return nil, err
	}
	return func() error {
		err := c.setMeshParams(ifi, before)
		// The settings went with the interface, its mesh or its mode.
		if gone(err) || errors.Is(err, ErrNotJoined) || errors.Is(err, unix.EOPNOTSUPP) {
			return nil
		}
		return err
	}, nil
}

func (c *Client) setMeshParams(ifi Interface, params MeshParams) error {
	err := c.conn.Set(unix.NL80211_CMD_SET_MESH_CONFIG, nl80211.On(ifi.Index, params.encode))
	if errors.Is(err, unix.ENOLINK) {
		err = ErrNotJoined
	}
	if err != nil {
		return fmt.Errorf("%s: set mesh_fwding and mesh_nolearn: %w", ifi.Name, refusal(err))
	}
	return nil
}

func (p MeshParams) encode(e *netlink.AttributeEncoder) {
	e.Nested(unix.NL80211_ATTR_MESH_CONFIG, func(config *netlink.AttributeEncoder) error {
		config.Uint8(unix.NL80211_MESHCONF_FORWARDING, bit(p.Forwarding))
		config.Uint8(unix.NL80211_MESHCONF_NOLEARN, bit(p.NoLearn))
		return nil
	})
}

func bit(set bool) uint8 {
	if set {
		return 1
	}
	return 0
}
