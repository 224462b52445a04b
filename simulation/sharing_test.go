package simulation

import (
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// These tests are about copies that look like two but are physically one: a folder or a tape library that two sites
// can see, and a file that is in two datasets.

// secondName is the name of a second dataset.
const secondName catalog.Name = "cms:second"

// nested is a small dataset with files at its top and in a folder.
var nested = files{"top": []byte("at the top"), "d/deep": []byte("in a folder"), "d/empty": nil}

// adoptFolder adopts the files in a folder, in place, as the site's copy of the dataset.
func (s site) adoptFolder(folder string) {
	s.t.Helper()
	_, err := s.Node().Adopt(s.t.Context(), node.AdoptOptions{Dataset: dataset, Folder: node.Path(folder)})
	check.OK(s.t, err)
}

// publishAsSecond publishes an existing folder in place, as the dataset secondName.
func (s site) publishAsSecond(folder string) {
	s.t.Helper()
	options := node.PublishOptions{Dataset: secondName, Paths: []node.Path{node.Path(folder)}}
	_, err := s.Node().Publish(s.t.Context(), options)
	check.OK(s.t, err)
}

// hasExactly is like has, but it also requires that none of ferry's temporary files is left in the folder.
func (s site) hasExactly(folder string, want files) bool {
	return s.has(folder, want) && len(s.Disk.Files(folder, false)) == len(want)
}

// wantWords checks that a text contains each of the given words.
func wantWords(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		check.That(t, strings.Contains(text, word), "%q lacks %q", text, word)
	}
}

// everyMount has each kind of mount, by name.
var everyMount = map[string]simdisk.MountOptions{
	"bind":   bindMount,
	"fuse":   fuseMount,
	"cached": cachedMount,
	"stale":  staleMount,
}

func TestAFolderThatTheKeeperSeesTooIsNotCleaned(t *testing.T) {
	for name, how := range everyMount {
		t.Run(name, func(t *testing.T) {
			inMesh(t, func(t *testing.T, m mesh, founder site) {
				keeper := m.join(founder, node.RoleSite)
				founder.publish(dataset, nested)
				keeper.mount("/view", founder, sourceFolder, how)
				keeper.adoptFolder("/view")
				founder.rule(node.RuleOptions{Copies: 1, On: keeper.Name})

				result := founder.clean(node.CleanOptions{})
				wantWords(t, result.Reason, keeper.Name+": its files are the very same")
				check.That(t, result.Files == 0 && founder.hasExactly(sourceFolder, nested),
					"the clean deleted files: %+v", result)
			})
		})
	}
}

func TestOnlyTheSharedFolderOfADatasetStays(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		keeper := m.join(founder, node.RoleSite)
		founder.publish(dataset, nested)
		keeper.plant("/view", files{"top": nested["top"]})
		keeper.mount("/view/d", founder, sourceFolder+"/d", fuseMount)
		keeper.adoptFolder("/view")
		founder.rule(node.RuleOptions{Copies: 1, On: keeper.Name})

		result := founder.clean(node.CleanOptions{})
		check.Equal(t, []int64{result.Files, result.Left}, []int64{1, 2})
		founder.mustGet(nested)
	})
}

func TestHidingShowsASharedFileThatNoProbeCanFind(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publishCopy(nested)
		keeper := m.join(founder, node.RoleSite)
		keeper.mount("/view", founder, world.Replica(dataset), fuseMount)
		keeper.adoptFolder("/view")

		// The keeper can neither write a probe nor see one, as if it were behind a read-only cache of names.
		keeper.Disk.SetFault(func(op simdisk.Op, name string) error {
			if op == simdisk.OpOpen && path.Base(name) == "probe" {
				return syscall.ENOENT
			}
			return nil
		})

		check.Fails(t, founder.drop(), "no other reachable site has a copy", keeper.Name+": its copy of", "is missing")
		keeper.Disk.SetFault(nil)
		check.That(t, founder.has(world.Replica(dataset), nested), "the files were not put back")
	})
}

func TestARuleCountsOneFolderOnce(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		a := m.join(founder, node.RoleSite)
		b := m.join(founder, node.RoleSite)
		founder.publish(dataset, nested)
		a.plant("/nfs", nested)
		b.mount("/mnt/nfs", a, "/nfs", cachedMount)
		a.adoptFolder("/nfs")
		b.adoptFolder("/mnt/nfs")

		id := founder.rule(node.RuleOptions{Copies: 2, On: `*\founder`})
		founder.awaitRule(id, node.RuleStuck, "shares its storage with", "count as one copy")
		wantWords(t, founder.clean(node.CleanOptions{}).Reason, "would have 1")

		m.join(founder, node.RoleSite).awaitReplica(dataset, nested)
		founder.awaitRule(id, node.RuleOK)
		check.Equal(t, founder.clean(node.CleanOptions{}).Files, 3)
		check.Equal(t, m.copiesOf(nested["top"]), 2)
	})
}

func TestARuleMovesOnFromRootsThatShareAScope(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		a := m.join(founder, node.RoleSite)
		b := m.join(founder, node.RoleSite)
		a.plant("/shared", files{".keep": nil})
		a.mount(world.Root+"/cms", a, "/shared", bindMount)
		b.mount(world.Root+"/cms", a, "/shared", bindMount)
		founder.publish(dataset, nested)
		id := founder.rule(node.RuleOptions{Copies: 2, On: `*\founder`})
		founder.awaitRule(id, node.RuleStuck, "shares its storage with")

		m.join(founder, node.RoleSite).awaitReplica(dataset, nested)
		founder.awaitRule(id, node.RuleOK)
	})
}

func TestFoldersThatNobodyCanProbeCountAsOne(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		other := m.join(founder, node.RoleSite)
		founder.publish(dataset, nested)
		other.plant(sourceFolder, nested)
		other.adoptFolder(sourceFolder)
		founder.Disk.SetFault(failing(simdisk.OpWrite, sourceFolder))
		other.Disk.SetFault(failing(simdisk.OpWrite, sourceFolder))

		founder.awaitRule(founder.rule(node.RuleOptions{Copies: 2}), node.RuleStuck, "cannot tell its storage from")
	})
}

func TestARuleCountsOneTapeLibraryOnce(t *testing.T) {
	for _, id := range []string{"", "the-library"} {
		name := id
		if id == "" {
			name = "by markers"
		}
		t.Run(name, func(t *testing.T) {
			inMesh(t, func(t *testing.T, m mesh, founder site) {
				config := simtape.Config{Drives: 1, Mount: time.Minute, Rate: mib, Volume: 4 * mib, ID: id}
				first := m.joinWith(founder, "CH", func(s site) {
					s.tape = s.AddTape(config)
					s.toml = config.TOML()
				})
				m.joinWith(founder, "CH", func(s site) {
					s.ShareTape(first.tape)
					s.toml = config.TOML()
				})
				founder.publish(dataset, nested)

				rule := founder.rule(node.RuleOptions{Copies: 2, Tape: true})
				founder.awaitRule(rule, node.RuleStuck, "shares its storage with")
				time.Sleep(10 * time.Minute)
				check.Equal(t, founder.clean(node.CleanOptions{}).Files, 0)

				m.joinWith(founder, "DE", withTape)
				founder.awaitRule(rule, node.RuleOK)
				check.Equal(t, founder.clean(node.CleanOptions{}).Files, 3)
			})
		})
	}
}

func TestAFileInTwoDatasetsIsCleanedWithTheLast(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		keeper := m.join(founder, node.RoleSite)
		founder.publish(dataset, nested)
		founder.mount("/view", founder, sourceFolder+"/d", fuseMount)
		founder.publishAsSecond("/view")
		first := founder.rule(node.RuleOptions{Pattern: catalog.Pattern(dataset), Copies: 1, On: keeper.Name})
		founder.awaitRule(first, node.RuleOK)

		results := check.All(t, founder.Node().Clean(t.Context(), node.CleanOptions{Pattern: catalog.Pattern(dataset)}))
		wantWords(t, results[0].Reason, "2 files are also this site's copy of "+string(secondName))
		inBoth := files{"d/deep": nested["d/deep"], "d/empty": nil}
		check.That(t, founder.hasExactly(sourceFolder, inBoth), "%+v", results)

		second := founder.rule(node.RuleOptions{Pattern: catalog.Pattern(secondName), Copies: 1, On: keeper.Name})
		founder.awaitRule(second, node.RuleOK)
		result := founder.clean(node.CleanOptions{})
		check.That(t, result.Files == 2 && result.Left == 0 && founder.hasExactly(sourceFolder, nil), "%+v", result)
	})
}

func TestOneCleanEmptiesAFolderThatIsInTwoDatasets(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		keeper := m.join(founder, node.RoleSite)
		founder.publish(dataset, nested)
		founder.publishAsSecond(sourceFolder)
		founder.awaitRule(founder.rule(node.RuleOptions{Copies: 1, On: keeper.Name}), node.RuleOK)

		results := check.All(t, founder.Node().Clean(t.Context(), node.CleanOptions{Pattern: "cms:*"}))
		left := slices.ContainsFunc(results, func(r node.CleanResult) bool { return r.Left > 0 })
		check.That(t, !left && founder.hasExactly(sourceFolder, nil), "%+v", results)
	})
}

func TestADatasetInsideAReplicaOutlivesIt(t *testing.T) {
	inner := files{"deep": nested["d/deep"], "empty": nil}
	// These are the ways in which the outer dataset's files could leave the replica.
	endings := map[string]func(m mesh, s site){
		"drop": func(m mesh, s site) {
			m.join(s, node.RoleSite).replicate()
			check.Fails(s.t, s.drop(), "another dataset, "+string(secondName), "--copy")
		},
		"destroy": func(_ mesh, s site) {
			check.Must(s.destroy(node.DestroyOptions{Wait: time.Minute}))
		},
		"withdraw": func(_ mesh, s site) {
			check.Must(s.Node().Withdraw(s.t.Context(), node.WithdrawOptions{Dataset: dataset, All: true}))
		},
		"replace": func(m mesh, s site) {
			m.join(s, node.RoleSite).publish(dataset, files{"d/deep": []byte("the next version")})
		},
	}
	for name, endOuter := range endings {
		t.Run(name, func(t *testing.T) {
			inMesh(t, func(t *testing.T, m mesh, founder site) {
				founder.configure(node.Settings{KeepAside: new(time.Minute)})
				founder.publishCopy(nested)
				founder.publishAsSecond(world.Replica(dataset) + "/d")

				endOuter(m, founder)
				time.Sleep(15 * time.Minute)
				check.That(t, founder.hasExactly(world.Replica(dataset)+"/d", inner),
					"the inner dataset has lost a file")
			})
		})
	}
}

func TestAForcedGetReplacesNoCopy(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(secondName, files{"top": []byte("another dataset's"), "unheld": []byte("is written")})
		for _, folder := range []string{sourceFolder, world.Replica(dataset)} {
			s := m.join(founder, node.RoleSite)
			if folder == sourceFolder {
				s.publish(dataset, nested)
			} else {
				s.replicate()
			}
			if folder == sourceFolder { // In a storage root, a plain copy replaces no file at all.
				s.plant(folder, files{"unheld": []byte("is replaced")})
			}

			options := node.GetOptions{Dataset: secondName, Dest: node.Path(folder), Force: true}
			result := check.Must(s.Node().Get(t.Context(), options))
			check.Equal(t, []int64{result.Files, result.Failed}, []int64{1, 1})
			wantWords(t, result.Problems[0].Reason, "this site's copy of "+string(dataset))
			check.Equal(t, s.Disk.Files(folder, true)["top"].Bytes(), nested["top"])
		}
	})
}

func TestAForcedGetReplacesNoCopyThroughAMount(t *testing.T) {
	for kind, how := range map[string]simdisk.MountOptions{"bind": bindMount, "fuse": fuseMount} {
		t.Run(kind, func(t *testing.T) {
			inMesh(t, func(t *testing.T, m mesh, founder site) {
				founder.publish(secondName, files{"top": []byte("another dataset's")})
				s := m.join(founder, node.RoleSite)
				s.publish(dataset, nested)
				s.mount("/view", s, sourceFolder, how)
				s.plant("/lookalike", nested)

				options := node.GetOptions{Dataset: secondName, Dest: "/view", Force: true}
				result := check.Must(s.Node().Get(t.Context(), options))
				check.Equal(t, result.Failed, 1)
				wantWords(t, result.Problems[0].Reason, "this site's copy of "+string(dataset))
				check.Equal(t, s.Disk.Files(sourceFolder, true)["top"].Bytes(), nested["top"])

				options.Dest = "/lookalike"
				check.Equal(t, check.Must(s.Node().Get(t.Context(), options)).Files, 1)
			})
		})
	}
}

func TestPublishingFromAnotherSitesRootIsWarnedOf(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publishCopy(nested)
		other := m.join(founder, node.RoleSite)
		other.mount("/nfs", founder, world.Root, fuseMount)

		options := node.PublishOptions{Dataset: secondName, Paths: []node.Path{"/nfs/cms/run/d"}}
		result := check.Must(other.Node().Publish(t.Context(), options))
		wantWords(t, strings.Join(result.Warnings, "\n"), "storage root of founder", "--copy")
	})
}
