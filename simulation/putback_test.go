package simulation

import (
	"fmt"
	"path"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// These tests are about hiding files for a deletion, and putting them back, on a disk that is unmounted or full.

// crashWhileCleaning starts a clean, and crashes the site during the keeper's proof. The site stays down, with its
// files hidden.
func (s site) crashWhileCleaning(keeper site) {
	crashed := make(chan struct{})
	duringProof(keeper, world.Replica(dataset), func() {
		s.Crash()
		close(crashed)
	})
	_ = cleanAll(s.t.Context(), s.Node(), dataset) // The crash makes it fail.
	<-crashed
}

// rename gives a folder another path in the same parent.
func (s site) rename(from, to string) {
	parent := check.Must(s.Disk.Boot().Open(path.Dir(from)))
	defer parent.Close()
	check.OK(s.t, parent.Move(path.Base(from), parent, path.Base(to), false))
	check.OK(s.t, parent.Sync("."))
}

func (s site) warnsOfHiddenFiles() bool {
	return strings.Contains(fmt.Sprint(s.Node().Status()), ".ferry-partial-hidden-")
}

func TestHiddenFilesComeBackWithTheirFolder(t *testing.T) {
	for _, leftBehind := range []files{nil, {"stray": []byte("in the mount point")}} {
		t.Run(fmt.Sprint("files in its place: ", len(leftBehind)), func(t *testing.T) {
			inMesh(t, func(t *testing.T, m mesh, founder site) {
				buffer := m.join(founder, node.RoleSite)
				buffer.publish(dataset, nested)
				founder.awaitRule(founder.rule(node.RuleOptions{Copies: 1, On: founder.Name}), node.RuleOK)
				buffer.crashWhileCleaning(founder)

				buffer.rename(sourceFolder, sourceFolder+"-away")
				buffer.plant(sourceFolder, leftBehind)
				for range 2 {
					check.OK(t, buffer.Start())
					time.Sleep(5 * time.Minute)
					check.That(t, buffer.warnsOfHiddenFiles(), "nothing names the hidden files")
					buffer.Crash()
				}
				check.OK(t, buffer.Start())
				founder.Crash()

				buffer.Disk.Erase(sourceFolder)
				buffer.rename(sourceFolder+"-away", sourceFolder)
				time.Sleep(2 * time.Minute)
				check.That(t, buffer.hasExactly(sourceFolder, nested), "the files were not put back")
				check.That(t, !buffer.warnsOfHiddenFiles(), "the warning stays")
				buffer.mustGet(nested)
			})
		})
	}
}

func TestNothingIsHiddenOnAReadOnlyDisk(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, nested)
		keeper := m.join(founder, node.RoleSite)
		founder.awaitRule(founder.rule(node.RuleOptions{Copies: 1, On: keeper.Name}), node.RuleOK)

		founder.Disk.SetFault(func(op simdisk.Op, name string) error {
			if strings.HasPrefix(name, sourceFolder) && (op == simdisk.OpWrite || op == simdisk.OpMove) {
				return syscall.EROFS
			}
			return nil
		})
		for range 2 {
			reason := founder.clean(node.CleanOptions{}).Reason
			check.That(t, strings.Contains(reason, "read-only"), "the reason is %q", reason)
		}
	})
}

func TestFilesAreDeletedFromADiskWithNoRoomForAFolder(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		buffer := m.join(founder, node.RoleSite)
		buffer.publish(dataset, nested)
		founder.awaitRule(founder.rule(node.RuleOptions{Copies: 1, On: founder.Name}), node.RuleOK)
		fill := func() {
			buffer.Disk.SetFault(func(op simdisk.Op, name string) error {
				isFerrysOwn := strings.HasPrefix(name, sourceFolder) && strings.Contains(name, "/.ferry-")
				if op == simdisk.OpWrite && isFerrysOwn {
					return syscall.ENOSPC
				}
				return nil
			})
		}

		fill()
		buffer.crashWhileCleaning(founder)
		check.That(t, !buffer.has(sourceFolder, nested), "nothing was hidden")
		check.OK(t, buffer.Start())
		check.That(t, buffer.hasExactly(sourceFolder, nested), "the files were not put back")

		fill()
		time.Sleep(time.Minute)
		check.OK(t, founder.Disk.Rot(world.Replica(dataset)+"/top", 0))
		check.Equal(t, buffer.clean(node.CleanOptions{}).Left, 1)
		check.That(t, buffer.hasExactly(sourceFolder, files{"top": nested["top"]}),
			"the folder does not hold exactly the file whose proof failed")
	})
}

func TestAFileWithTwoPathsIsCleanedAtOnce(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, files{"inner/twice": []byte("one file")})
		inner := node.PublishOptions{Dataset: dataset, Paths: []node.Path{node.Path(sourceFolder + "/inner")}}
		check.Must(founder.Node().Publish(t.Context(), inner))
		keeper := m.join(founder, node.RoleSite)
		founder.awaitRule(founder.rule(node.RuleOptions{Copies: 1, On: keeper.Name}), node.RuleOK)

		result := founder.clean(node.CleanOptions{})
		check.That(t, result.Files == 2 && result.Left == 0, "the result is %+v", result)
		check.That(t, founder.hasExactly(sourceFolder, nil), "the file is left")
		check.Equal(t, founder.verify(node.VerifyOptions{}), nil)
	})
}
