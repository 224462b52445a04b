package health

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/units"
)

func TestTheTCPCheckReportsTheSmallerOfTheTwoLimits(t *testing.T) {
	settings := map[string]string{"tcp_rmem": "4096\t131072\t64000000\n", "tcp_wmem": "4096 16384 32000000\n"}
	d := Doctor{ReadFile: func(name string) ([]byte, error) { return []byte(settings[filepath.Base(name)]), nil }}

	diagnosis := d.checkTCPBuffers()
	check.Equal(t, diagnosis.Outcome, Healthy)
	check.That(t, strings.HasPrefix(diagnosis.Finding, "buffers grow to "+units.Size(32e6)), "%+v", diagnosis)

	for _, unreadable := range []string{"", "4096 16384", "4096 16384 many"} {
		settings["tcp_wmem"] = unreadable
		check.Equal(t, d.checkTCPBuffers().Finding, "this system does not say how large its buffers are")
	}
}
