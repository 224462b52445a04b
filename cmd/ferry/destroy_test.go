package main

import (
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

// foundWithAdmin returns a founder that runs this release, and a second admin that runs the given binary. Neither site
// is serving.
func foundWithAdmin(t *testing.T, binary string) (founder, admin mixedSite) {
	founder = mixedSite{t, "founder", "ferry", t.TempDir()}
	admin = mixedSite{t, "admin", binary, t.TempDir()}
	founder.must("init", "--name", founder.name, "--listen", "127.0.0.1:0")
	stop := founder.serve()
	token := founder.must("invite", "--role", "admin")
	admin.must("join", token, "--name", admin.name, "--listen", "127.0.0.1:0")
	stop()
	return founder, admin
}

func TestAnOrderOfTheFirstReleaseIsNotCarriedOutOnSilence(t *testing.T) {
	first := firstRelease(t)
	t.Parallel()
	holder, orderer := foundWithAdmin(t, first)
	holder.serve()

	var names []string
	for _, purpose := range []string{"confirmed", "upgraded"} {
		name, source := holder.newDataset(purpose)
		holder.must("publish", source, "--as", name, "--copy")
		orderer.must("destroy", name, "--after", "1s")
		names = append(names, name)
	}
	eventually(t, "the holder waits for the orderer", func() bool {
		return strings.Count(holder.must("status"), "too old to confirm it") >= len(names)
	})
	bothKept := holder.hasReplica(names[0]) && holder.hasReplica(names[1])
	check.That(t, bothKept, "the holder deleted a replica without hearing from the orderer")

	holder.must("destroy", names[0], "--confirm")
	eventually(t, "the confirmed order is carried out", func() bool { return !holder.hasReplica(names[0]) })

	orderer.binary = "ferry"
	orderer.serve()
	eventually(t, "the other order is carried out", func() bool { return !holder.hasReplica(names[1]) })
}

func TestAForcedClosingVoidsFilesThatCanBeRecovered(t *testing.T) {
	t.Parallel()
	closer, writer := foundWithAdmin(t, "ferry")
	stop := closer.serve()
	const name = "cms:run"
	first := t.TempDir()
	write(t, first+"/README", []byte("first"))
	closer.must("publish", first, "--as", name)
	writer.must("files", name)
	stop()

	_, late := writer.newDataset("late")
	writer.must("publish", late, "--as", name)
	_, err := closer.try("close", name)
	check.Fails(t, err, "cannot hear from admin", "--force")
	closer.must("close", name, "--force")

	closer.serve()
	writer.serve()
	eventually(t, "the voided files are listed", func() bool {
		return strings.Contains(closer.must("voided"), "sub/large")
	})
	closer.must("recover", name, "--as", "cms:late")
	closer.awaitReplica("cms:late", late)
}
