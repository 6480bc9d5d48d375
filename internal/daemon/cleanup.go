package daemon

import (
	"errors"

	"meshd/internal/control"
	"meshd/internal/kernel"
	"meshd/internal/kernel/wifi"
	"meshd/internal/kernel/wifi/radio"
)

// Cleanup undoes what a killed daemon with that control socket left on the
// host. While a daemon runs, it fails and changes nothing.
func Cleanup(socket string) error {
	if err := control.CheckVacant(socket); err != nil {
		return err
	}
	swept := kernel.Sweep(journalPath(socket))
	if errors.Is(swept, kernel.ErrRunning) {
		return swept
	}
	client, err := wifi.Open()
	if err == nil {
		defer client.Close()
		_, err = client.Sweep()
	}
	radios, radiosErr := radio.NewBorrower(radioJournalPath(socket))
	if radiosErr == nil {
		radiosErr = errors.Join(append(radios.Troubles(), radios.Close())...)
	}
	return errors.Join(swept, err, radiosErr, control.RemoveStale(socket))
}
