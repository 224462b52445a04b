package simulation

import (
	"fmt"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// sourceFolder is the folder from which site.publish publishes the dataset.
const sourceFolder = "/src/" + string(dataset)

// hundredFiles returns more files than a holder checks on its disk before it answers for all of them.
func hundredFiles() files {
	contents := files{}
	for i := range 100 {
		contents[fmt.Sprintf("f%02d", i)] = []byte{byte(i)}
	}
	return contents
}

// touch changes a file's modification time, and not its contents.
func (s site) touch(folder, name string) {
	s.t.Helper()
	dir := check.Must(s.Disk.Boot().Open(folder))
	defer dir.Close()
	check.OK(s.t, dir.SetModTime(name, time.Now().Add(time.Hour).UnixNano()))
}

// moveFiles moves files to another folder and keeps their times, as if their disk had been mounted there instead.
func (s site) moveFiles(from, to string, contents files) {
	s.t.Helper()
	machine := s.Disk.Boot()
	source := check.Must(machine.Open(from))
	target := check.Must(machine.Make(to, 0o755))
	defer source.Close()
	defer target.Close()

	for name := range contents {
		check.OK(s.t, source.Move(name, target, name, false))
	}
	check.OK(s.t, source.Sync("."))
	check.OK(s.t, target.Sync("."))
}

func TestMissingFilesAreNoticedUnasked(t *testing.T) {
	for _, c := range []struct{ inPlace, restart bool }{{true, true}, {true, false}, {false, true}, {false, false}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			inMesh(t, func(t *testing.T, m mesh, founder site) {
				s := m.join(founder, node.RoleSite)
				founder.publish(dataset, hundredFiles())
				founder.awaitRule(founder.rule(node.RuleOptions{Copies: 2}), node.RuleOK)
				time.Sleep(time.Minute)

				loser := s
				folder := world.Replica(dataset)
				if c.inPlace {
					loser = founder
					folder = sourceFolder
				}
				loser.Disk.Erase(folder + "/f99")
				if c.restart {
					loser.Crash()
					check.OK(t, loser.Start())
					time.Sleep(time.Minute)
				} else {
					time.Sleep(time.Hour)
				}

				_, fetched := loser.Disk.Files(world.Replica(dataset), true)["f99"]
				check.That(t, fetched, "the rule has not replaced the file")
			})
		})
	}
}

func TestFilesInPlaceDoNotCountWhileTheirFolderIsAway(t *testing.T) {
	inMesh(t, func(t *testing.T, _ mesh, founder site) {
		founder.publish(dataset, hundredFiles())
		founder.moveFiles(sourceFolder, "/away", hundredFiles())
		time.Sleep(time.Hour)
		status := founder.Node().Status()
		check.Equal(t, status.AtRisk, node.RiskSummary{NoCopy: 1})
		wantWords(t, fmt.Sprint(status.Warnings), "is its disk mounted?")
		check.That(t, !founder.hasAlarm(node.AlarmDamage), "the missing folder was taken for damage")
		check.Equal(t, check.Must(founder.Node().Verify(t.Context(), node.VerifyOptions{})).Unchecked, 100)

		founder.Crash()
		check.OK(t, founder.Start())
		time.Sleep(time.Minute)
		founder.moveFiles("/away", sourceFolder, hundredFiles())
		time.Sleep(6 * time.Minute)
		check.Equal(t, founder.holders(), []string{founder.Name})
		check.That(t, !founder.warnsOf("mounted"), "the warning has not gone")

		// Now the folder comes back with one file less, and another edited.
		founder.moveFiles(sourceFolder, "/away", hundredFiles())
		time.Sleep(time.Hour)
		founder.moveFiles("/away", sourceFolder, hundredFiles())
		founder.Disk.Erase(sourceFolder + "/f98")
		founder.plant(sourceFolder, files{"f99": []byte("x")})
		time.Sleep(6 * time.Minute)
		replicas := check.Must(founder.Node().Locate(t.Context(), node.LocateOptions{Dataset: dataset}))
		check.Equal(t, replicas[0].Files, 98)
		check.Equal(t, founder.verify(node.VerifyOptions{}), []string{"missing f98", "changed f99"})
	})
}

func TestThePullThatMeetsATouchedFileGetsIt(t *testing.T) {
	for name, contents := range map[string]files{"many small": hundredFiles(), "one large": sized(1, 65*mib)} {
		t.Run(name, func(t *testing.T) {
			inMesh(t, func(t *testing.T, m mesh, founder site) {
				s := m.join(founder, node.RoleSite)
				s.publish(dataset, contents)
				for path := range contents {
					s.touch(sourceFolder, path)
				}
				m.join(founder, node.RoleGuest).mustGet(contents)
				check.That(t, !s.hasAlarm(node.AlarmDamage), "a touch was taken for damage")
				check.Equal(t, founder.holders(), []string{s.Name})
			})
		})
	}
}

func TestNoByteOfAnEditedFileIsSent(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, files{"a": []byte("right")})
		time.Sleep(time.Second)
		founder.plant(sourceFolder, files{"a": []byte("wrong")})
		guest := m.join(founder, node.RoleGuest)
		result, _ := guest.get(false)
		check.Equal(t, len(result.Problems), 1)
		check.Equal(t, founder.sent(), 0)

		founder.plant(sourceFolder, files{"a": []byte("right")})
		time.Sleep(time.Hour)
		guest.mustGet(files{"a": []byte("right")})
	})
}
