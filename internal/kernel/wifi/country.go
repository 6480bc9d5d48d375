package wifi

import (
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
)

// Country is an ISO 3166 code, such as "GB". It decides the channels and the power of all the host's radios.
type Country string

// World stands for the rules that hold in every country. The kernel starts with them.
const World Country = "00"

// IsCode reports whether c is two capital letters.
func (c Country) IsCode() bool {
	isCapital := func(b byte) bool { return 'A' <= b && b <= 'Z' }
	return len(c) == 2 && isCapital(c[0]) && isCapital(c[1])
}

// Country returns the country whose rules the kernel follows, or World if it is no single one.
func (c *Client) Country() (Country, error) {
	answer, err := c.conn.Get(unix.NL80211_CMD_GET_REG, nil)
	if err != nil {
		return "", fmt.Errorf("read the Wi-Fi country: %w", err)
	}
	code, _ := nl80211.Find(answer.Data, unix.NL80211_ATTR_REG_ALPHA2)
	if country := Country(unix.ByteSliceToString(code)); country.IsCode() {
		return country, nil
	}
	return World, nil
}

// RequestCountry asks for a country's rules. The kernel looks them up
// afterwards, and does not say if it finds none.
func (c *Client) RequestCountry(country Country) error {
	err := c.conn.Set(unix.NL80211_CMD_REQ_SET_REG, func(e *netlink.AttributeEncoder) {
		e.String(unix.NL80211_ATTR_REG_ALPHA2, string(country))
	})
	if err != nil {
		return fmt.Errorf("set the Wi-Fi country to %s: %w", country, err)
	}
	return nil
}
