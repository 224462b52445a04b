package engine

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// The model is the checker's own record of which site has which file. It is built from the events of the simulated
// disks, and never from what a node reports, so that a faulty node cannot mislead it. It also collects the run's
// result. Sites, datasets and files are referred to by their indexes in the plan.
//
// A disk calls the model while holding the disk's lock, so the model must never call a disk.
type model struct {
	plan *scenario.Plan
	// datasetByFolder maps the folder of a dataset's replicas to the dataset. It never changes.
	datasetByFolder map[string]int
	// maybeDone is notified when a pull ends, or when subscribers lack no file.
	maybeDone wake.Signal

	mu sync.Mutex
	// formedAt is when the mesh had formed, and is zero until then. All other times count from it.
	formedAt time.Time
	result   Result
	datasets []*datasetState
	sites    []siteState
	// openPulls are the pulls that have begun and not ended, by their keys.
	openPulls map[string]*pull
	// delivered has the publications that have reached each site.
	delivered map[deliveryKey]bool
	// missingFiles counts the published files that subscribers lack, once for each subscriber.
	missingFiles int
	// placedBytes counts the bytes of all files that have arrived whole.
	placedBytes int64
	// pulledBytes counts the bytes of the pulls that have ended.
	pulledBytes int64
	// lastActivity is when a node last wrote or moved a file, on disk or to tape.
	lastActivity time.Duration
}

// A datasetState is the model's record of one dataset.
type datasetState struct {
	scenario.Dataset
	fileByPath map[string]int

	// These slices have an element for each of the dataset's files.
	hashes    []chunk.Hash
	published []bool
	onTape    []bool

	// firstPublished is when the dataset's first publication began.
	firstPublished time.Duration
	publishedCount int
	publishedBytes int64
	subscribers    int

	holdings map[int]*holding      // by site
	hidden   map[int][]*hiddenCopy // by file
}

// A siteState is the model's record of one site.
type siteState struct {
	// gone is set once the site is down for good.
	gone bool
	// diskLost is set from the loss of the site's disk until its node has started again.
	diskLost bool
	// cleans is set if the site runs `ferry clean`, and so may delete the originals that it has published.
	cleans bool
	// originalBytes is the size of the originals on the site's disk.
	originalBytes int64
	// hidden has the site's hidden copies, by the path that each has, or had last.
	hidden map[string]*hiddenCopy
}

// A copyState says what kind of copy of a file a site has.
type copyState uint8

const (
	absent   copyState = iota
	original           // the file that a user put on the disk to publish
	replica            // a copy that the node has fetched into its storage root
	rotten             // a replica that a fault has corrupted
)

func (s copyState) good() bool { return s == original || s == replica }

// A holding is one site's part of one dataset.
type holding struct {
	site         int
	files        []copyState
	subscribed   bool
	subscribedAt time.Duration
	lastArrival  time.Duration // when a file last arrived
	fetchedBytes int64
}

// A pull is one Get or Replicate event that is under way.
type pull struct {
	// key is unique to the pull. For a Get, it is also the destination folder.
	key string
	// folder is where the pull's files arrive.
	folder  string
	kind    scenario.Kind
	site    int
	dataset int
	start   time.Duration
	// lastError is the error of the latest attempt that failed.
	lastError error
}

func newModel(plan *scenario.Plan) *model {
	m := &model{
		plan:            plan,
		datasetByFolder: map[string]int{},
		maybeDone:       wake.New(),
		sites:           make([]siteState, len(plan.Sites)),
		openPulls:       map[string]*pull{},
		delivered:       map[deliveryKey]bool{},
	}
	for i, planned := range plan.Datasets {
		m.datasets = append(m.datasets, newDatasetState(planned))
		m.datasetByFolder[world.Replica(planned.Name)] = i
	}
	return m
}

func newDatasetState(planned scenario.Dataset) *datasetState {
	n := len(planned.Files)
	d := &datasetState{
		Dataset:    planned,
		fileByPath: make(map[string]int, n),
		hashes:     make([]chunk.Hash, n),
		published:  make([]bool, n),
		onTape:     make([]bool, n),
		holdings:   map[int]*holding{},
		hidden:     map[int][]*hiddenCopy{},
	}
	for i, file := range planned.Files {
		d.fileByPath[file.Path] = i
	}
	return d
}

// holding returns a site's part of the dataset, and creates an empty holding if the site has none.
func (d *datasetState) holding(site int) *holding {
	if d.holdings[site] == nil {
		d.holdings[site] = &holding{site: site, files: make([]copyState, len(d.Files))}
	}
	return d.holdings[site]
}

// publishedFiles returns the files that have been published so far.
func (d *datasetState) publishedFiles() []int {
	var files []int
	for file, published := range d.published {
		if published {
			files = append(files, file)
		}
	}
	return files
}

// missingFrom returns the published files that a holding does not have.
func (d *datasetState) missingFrom(h *holding) []int {
	var files []int
	for file, state := range h.files {
		if state == absent && d.published[file] {
			files = append(files, file)
		}
	}
	return files
}

// start starts the model's clock, once the mesh has formed. Forming the mesh took the time setup.
func (m *model) start(setup time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.formedAt = time.Now()
	m.result.Setup = setup
}

// now returns the time since the mesh formed. After start, it may be called without the lock.
func (m *model) now() time.Duration { return time.Since(m.formedAt) }

// replicaFolders returns the folders in which a site keeps its replicas.
func (m *model) replicaFolders() []string { return slices.Collect(maps.Keys(m.datasetByFolder)) }

// setCopy records what kind of copy of a file a site has. It is the only function that changes that record, so that
// the totals stay right. The caller holds the lock.
func (m *model) setCopy(d *datasetState, h *holding, file int, state copyState) {
	old := h.files[file]
	h.files[file] = state

	if h.subscribed && d.published[file] {
		switch {
		case old == absent && state != absent:
			m.missingFiles--
		case old != absent && state == absent:
			m.missingFiles++
		}
	}

	switch {
	case old != original && state == original:
		m.countOriginals(h.site, d.Files[file].Size)
	case old == original && state == absent:
		m.countOriginals(h.site, -d.Files[file].Size)
	}

	if m.missingFiles == 0 {
		m.maybeDone.Notify()
	}
}

// countOriginals records that the originals on a site's disk have grown or shrunk by some bytes. Originals that no
// longer fit the disk count as an overflow. The caller holds the lock.
func (m *model) countOriginals(site int, change int64) {
	s := &m.sites[site]
	s.originalBytes += change
	if change > 0 && s.originalBytes > m.plan.Sites[site].Disk {
		m.result.Overflows++
	}
	m.result.BufferPeak = max(m.result.BufferPeak, s.originalBytes)
}

// expectHash records the hash that every copy of a file must have.
func (m *model) expectHash(dataset, file int, hash chunk.Hash) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.datasets[dataset].hashes[file] = hash
}

// recordPublication records that a site has published the files of an event, in a command that began at start.
func (m *model) recordPublication(site int, event scenario.Event, start time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()

	d := m.datasets[event.Dataset]
	if d.publishedCount == 0 {
		d.firstPublished = start
	}
	for file := event.First; file < event.End; file++ {
		m.setCopy(d, d.holding(site), file, original)
		d.published[file] = true
		d.publishedCount++
		d.publishedBytes += d.Files[file].Size
		for _, h := range d.holdings {
			if h.subscribed && h.files[file] == absent {
				m.missingFiles++
			}
		}
	}
}

// recordSubscription records that a site wants every file of the datasets that match a pattern.
func (m *model) recordSubscription(site int, pattern catalog.Pattern) {
	m.mu.Lock()
	defer m.mu.Unlock()

	for _, d := range m.datasets {
		if !pattern.Match(d.Name) || d.holding(site).subscribed {
			continue
		}
		h := d.holding(site)
		h.subscribed = true
		h.subscribedAt = m.now()
		d.subscribers++
		m.missingFiles += len(d.missingFrom(h))
	}
}

// A knownFile is a dataset's file, as found under its final name on some disk.
type knownFile struct {
	dataset *datasetState
	index   int
	// inReplica is set for a file in a site's storage root, and unset for a file in the destination of a Get.
	inReplica bool
}

// identify returns the file whose final name a path is. It returns nil for any other path, such as the temporary name
// of an unfinished file. The caller holds the lock.
func (m *model) identify(name string) *knownFile {
	folder := path.Dir(name)
	dataset, inReplica := m.datasetByFolder[folder]
	if !inReplica {
		p := m.openPulls[folder]
		if p == nil {
			return nil
		}
		dataset = p.dataset
	}

	d := m.datasets[dataset]
	index, found := d.fileByPath[path.Base(name)]
	if !found {
		return nil
	}
	return &knownFile{dataset: d, index: index, inReplica: inReplica}
}

// onDiskEvent checks and records something that a site's node has done to a file.
func (m *model) onDiskEvent(site int, event simdisk.Event) {
	var hash chunk.Hash
	if event.Op == simdisk.OpMove {
		hash = event.Contents.Hash() // Hashing can be slow, so it is done before the lock is taken.
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	if m.formedAt.IsZero() {
		return
	}

	// A node that cannot write the catalog in its storage root retries for ever. That must not count as activity, or
	// the run would never end.
	if event.Op != simdisk.Removed && !strings.Contains(event.Path, "/.ferry-catalog/") {
		m.lastActivity = m.now()
	}
	if m.trackDeletion(site, event) {
		return
	}
	if strings.Contains(event.Path, "/.ferry-recall/") { // The tape library, and not the node, writes these files.
		return
	}

	file := m.identify(event.Path)
	if !m.checkDiskEvent(site, event, file, hash) {
		return
	}
	m.placedBytes += event.Contents.Size()
	if file.inReplica {
		h := file.dataset.holding(site)
		h.lastArrival = m.now()
		h.fetchedBytes += event.Contents.Size()
		m.setCopy(file.dataset, h, file.index, replica)
	}
}

// recordOutage records that a site has gone down. The map has the files that the outage has left on the site's disk,
// by their paths without the leading slash.
func (m *model) recordOutage(site int, left map[string]simdisk.Contents, event scenario.Event) {
	m.mu.Lock()
	defer m.mu.Unlock()

	diskLost := event.Kind == scenario.LoseDisk
	if diskLost {
		m.sites[site].diskLost = true
	}
	if event.For == scenario.Forever {
		m.sites[site].gone = true
	}

	for folder, dataset := range m.datasetByFolder {
		d := m.datasets[dataset]
		h := d.holdings[site]
		if h == nil {
			continue
		}
		for file, state := range h.files {
			replicaLost := state != original && !hasPath(left, path.Join(folder, d.Files[file].Path))
			if diskLost || replicaLost {
				m.setCopy(d, h, file, absent)
			}
		}
	}
	m.recountHidden(site, left)
}

// hasPath reports whether a listing of a whole disk has an absolute path.
func hasPath(listing map[string]simdisk.Contents, absolute string) bool {
	_, found := listing[strings.TrimPrefix(absolute, "/")]
	return found
}

// recordRestart records that a site's node has started again after an outage.
func (m *model) recordRestart(site int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sites[site].diskLost = false
}

// recordRot records that a fault has corrupted the replica at a path.
func (m *model) recordRot(site int, name string) {
	m.mu.Lock()
	defer m.mu.Unlock()

	file := m.identify(name)
	if file == nil {
		return
	}
	m.setCopy(file.dataset, file.dataset.holding(site), file.index, rotten)
	for _, c := range file.dataset.hidden[file.index] {
		c.keeperRotted = true
	}
}

// recordArchived records that a tape library has written a file.
func (m *model) recordArchived(name catalog.Name, file string) {
	m.mu.Lock()
	defer m.mu.Unlock()

	dataset, found := m.datasetByFolder[world.Replica(name)]
	if !found { // The marker that a site writes to its archive belongs to no dataset.
		return
	}
	d := m.datasets[dataset]
	d.onTape[d.fileByPath[file]] = true
	m.lastActivity = m.now()
}

// allowCleaning records that a site may delete the originals that it has published.
func (m *model) allowCleaning(site int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sites[site].cleans = true
}

// isGone reports whether a site is down for good.
func (m *model) isGone(site int) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.sites[site].gone
}

// hasLostDisk reports whether a site has lost its disk, and has not yet started again.
func (m *model) hasLostDisk(site int) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.sites[site].diskLost
}

// openPull records that a pull has begun. The number is the event's index in the plan.
func (m *model) openPull(number int, event scenario.Event) *pull {
	m.mu.Lock()
	defer m.mu.Unlock()

	key := fmt.Sprint(downloadsFolder, "/", number)
	p := &pull{key: key, folder: key, kind: event.Kind, site: event.Sites[0], dataset: event.Dataset, start: m.now()}
	if p.kind == scenario.Replicate {
		p.folder = world.Replica(m.datasets[p.dataset].Name)
	}
	m.openPulls[key] = p
	return p
}

// recordPullError records why an attempt at a pull has failed.
func (m *model) recordPullError(p *pull, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	p.lastError = err
}

// closePull records that a pull has succeeded.
func (m *model) closePull(p *pull, bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()

	delete(m.openPulls, p.key)
	m.pulledBytes += bytes
	m.result.Transfers = append(m.result.Transfers, Transfer{
		Site:    p.site,
		Dataset: m.datasets[p.dataset].Name,
		Kind:    p.kind,
		Bytes:   bytes,
		Start:   p.start,
		End:     m.now(),
		Done:    true,
	})
	m.maybeDone.Notify()
}
