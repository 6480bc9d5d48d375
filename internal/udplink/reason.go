package udplink

// Reason is why a datagram or a frame was dropped. docs/metrics.md explains each.
type Reason string

// The reasons. The last three are for the Switch's driver to count.
const (
	Malformed    Reason = "udp_malformed"
	Unexpected   Reason = "udp_unexpected"
	BadCookie    Reason = "udp_bad_cookie"
	WrongMeshKey Reason = "udp_mesh_key"
	RateLimited  Reason = "udp_rate_limited"
	TableFull    Reason = "udp_table_full"
	BadTag       Reason = "udp_bad_tag"
	Replayed     Reason = "udp_replayed"
	HalfLost     Reason = "udp_half_lost"
	ForgedSender Reason = "udp_forged_sender"
	NotMesh      Reason = "udp_not_mesh"
	NoSession    Reason = "udp_no_session"
	TooBig       Reason = "udp_too_big"
	ThroughMesh  Reason = "udp_through_mesh"
	SocketFull   Reason = "udp_socket_full"
	SendFailed   Reason = "udp_send_failed"
	DeviceFailed Reason = "udp_device_failed"
)

// Reasons lists them all.
func Reasons() []Reason {
	return []Reason{
		Malformed, Unexpected, BadCookie, WrongMeshKey, RateLimited, TableFull, BadTag, Replayed, HalfLost,
		ForgedSender, NotMesh, NoSession, TooBig, ThroughMesh, SocketFull, SendFailed, DeviceFailed,
	}
}
