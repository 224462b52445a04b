package health_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/node/internal/sitetest"
)

func TestTheDoctorHasAnotherSiteDialBack(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	sitetest.Contains(t, cern.Diagnosis("port").Finding, "no other site is online to test the port")

	fnal := cern.Join(sitetest.Config{Name: "fnal"})
	check.Equal(t, fnal.Diagnosis("mesh").Finding, "it is in touch with cern")
	sitetest.Contains(t, fnal.Diagnosis("port").Finding, "cern can dial it at 127.0.0.1:")

	fnal.RestartTransient()
	port := fnal.Diagnosis("port")
	check.Equal(t, port.Health, node.Warning)
	sitetest.Contains(t, port.Remedy, "ferry serve")
}

func TestAnOfflineRootFailsTheDiskCheckAndRaisesAnAlarmUntilItIsBack(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	cern.RestartTransient()

	mount := cern.UnmountRoot()
	check.Equal(t, cern.Diagnosis("disk").Health, node.Failing)
	check.That(t, cern.HasAlarm(node.AlarmStorage, "is offline"), "alarms: %v", cern.Status().Alarms)

	mount()
	check.That(t, cern.Diagnosis("disk").Health != node.Failing, "the disk check still fails")
	check.Equal(t, cern.Status().Alarms, []node.Alarm{})
}

func TestEachDamagedDatasetGetsOneAlarmWhichTheDoctorRepeats(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	cern.RestartTransient()
	for _, name := range []catalog.Name{"cern:one", "cern:two"} {
		folder := cern.PublishCopy(name, sitetest.Files{"a": "1", "b": "2", "intact": "3"})
		check.OK(t, os.Remove(filepath.Join(folder, "a")))
		check.OK(t, os.Remove(filepath.Join(folder, "b")))
	}
	check.Equal(t, check.Must(cern.Verify(t.Context(), node.VerifyOptions{})).Damaged, 4)

	check.Equal(t, len(cern.Status().Alarms), 2)
	check.That(t, cern.HasAlarm(node.AlarmDamage, "of cern:one is missing"), "alarms: %v", cern.Status().Alarms)
	check.That(t, cern.HasAlarm(node.AlarmDamage, "of cern:two is missing"), "alarms: %v", cern.Status().Alarms)
	check.Equal(t, cern.Diagnosis("damage").Health, node.Warning)
	sitetest.Contains(t, cern.Diagnosis("damage").Remedy, "ferry verify --repair")
}

func TestTheDoctorNoticesAnEditThatWouldStopTheNextStart(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	sitetest.Write(t, cern.Home(), sitetest.Files{"ferry.toml": "lisen = '127.0.0.1:0'"})

	config := cern.Diagnosis("config")
	check.Equal(t, config.Health, node.Failing)
	sitetest.Contains(t, config.Finding, `unknown key "lisen"`)
}
