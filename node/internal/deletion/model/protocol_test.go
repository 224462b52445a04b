package model

const (
	maxSites = 4
	// term is how long a promise binds, in the model's unit of time, which is half a term.
	term = 2
)

// A step is a part of the protocol that a test can leave out.
type step string

const (
	lockRespectsPromises step = "a site that is bound does not delete"
	lockRefusesPromises  step = "a site that deletes does not promise"
	askForPromises       step = "keepers promise"
	promiseIsDurable     step = "a promise is durable"
	promiseRestarts      step = "a promise binds afresh after a restart"
	keeperLooks          step = "the keeper looks for the deleter's probe"
	deleterLooks         step = "the deleter looks for the keeper's probe"
	keepersProbe         step = "keepers probe each other"
	recordIntent         step = "the intent is recorded"
	hideFirst            step = "the file is hidden before the proof"
	keepersRead          step = "keepers read their copies"
	openAfresh           step = "keepers open their files afresh"
	hashEveryByte        step = "a lone copy is hashed whole"
	checkFreshness       step = "the promises are checked for freshness"
	putBackOnFailure     step = "the file is put back after a failure"
	putBackAfterCrash    step = "the file is put back after a crash"
	releaseLast          step = "promises are released only at the end"
)

// A view says how a site sees what other sites do to its storage. The zero value sees everything at once.
type view struct {
	// missesNewNames is a cache of listings, in which a probe may not show.
	missesNewNames bool
	// opensOldNames is a cache of names and data, through which a hidden file may still be read.
	opensOldNames bool
}

// A world is all that stays the same during one search.
type world struct {
	sites int
	// storage says which file is each site's copy. Sites that share storage have the same one.
	storage [maxSites]int
	views   [maxSites]view
	rotten  [maxSites]bool // by file
	// passive sites never delete.
	passive [maxSites]bool
	without step

	// Each of these breaks an assumption.
	cachesOpenErased, rotsAtAnyTime, pausesBeforeErasing bool
}

func (w *world) has(s step) bool { return w.without != s }

// A stage is how far a site has come with a deletion. It has its lock in every stage but idle.
type stage uint8

const (
	idle stage = iota
	asking
	probed
	intending
	proving
	erasing
	recovering
)

// A siteSet has one bit for each site.
type siteSet uint8

func (s siteSet) has(site int) bool        { return s&(1<<site) != 0 }
func (s siteSet) with(site int) siteSet    { return s | 1<<site }
func (s siteSet) without(site int) siteSet { return s &^ (1 << site) }

// An attempt is what a deleter has in memory.
type attempt struct {
	stage stage
	// keepers are the sites that it relies on and that have yet to give their proof.
	keepers  siteSet
	sampling bool
	// late is set once half a term has passed since it took its lock.
	late bool
}

type site struct {
	attempt
	// intent is the durable record that the site may have hidden its file.
	intent bool
	// promises has the time for which the site is still bound to each deleter.
	promises [maxSites]uint8
}

type file struct {
	hiddenBy       siteSet // empty while the file has its name
	erased, rotten bool
}

// A state is everything that changes. It is a value, so a move changes a copy of it.
type state struct {
	sites [maxSites]site
	files [maxSites]file
}

// An action describes a move. Its format takes the names of the site and of the other site.
type action struct {
	format      string
	site, other int
}

// A visitor is shown each state that one move leads to.
type visitor func(action, state)

func (w *world) start() state {
	var s state
	for f := range s.files {
		s.files[f].erased = true
	}
	for _, f := range w.storage[:w.sites] {
		s.files[f] = file{rotten: w.rotten[f]}
	}
	return s
}

// goodCopies counts the good files that have their name, or that some site knows it must put back.
func (w *world) goodCopies(s state) int {
	count := 0
	for _, f := range s.files {
		findable := f.hiddenBy == 0
		for i := range w.sites {
			findable = findable || f.hiddenBy.has(i) && (s.sites[i].intent || s.sites[i].stage != idle)
		}
		if findable && !f.erased && !f.rotten {
			count++
		}
	}
	return count
}

// moves shows the visitor everything that can happen next.
func (w *world) moves(s state, visit visitor) {
	for i := range w.sites {
		w.advance(s, i, visit)
		w.giveUp(s, i, visit)
		w.release(s, i, visit)
		w.crash(s, i, visit)
		w.rot(s, i, visit)
	}
	w.passTime(s, visit)
}

// advance takes a deleter's next step, if that can succeed.
func (w *world) advance(s state, d int, visit visitor) {
	switch s.sites[d].stage {
	case idle:
		w.lock(s, d, visit)
	case asking:
		for k := range w.sites {
			w.ask(s, d, k, visit)
		}
		w.probe(s, d, visit)
	case probed:
		s.sites[d].stage = intending
		s.sites[d].intent = w.has(recordIntent)
		visit(action{"%[1]s gets ready to hide its file", d, d}, s)
	case intending:
		w.hide(s, d, visit)
	case proving:
		for k := range w.sites {
			w.prove(s, d, k, visit)
		}
		w.checkPromises(s, d, visit)
	case erasing:
		s.files[w.storage[d]] = file{erased: true}
		w.finish(&s, d, false)
		visit(action{"%[1]s erases its file", d, d}, s)
	case recovering:
		w.finish(&s, d, w.has(putBackAfterCrash))
		visit(action{"%[1]s ends its recovery", d, d}, s)
	}
}

func (w *world) lock(s state, d int, visit visitor) {
	bound := s.sites[d].promises != [maxSites]uint8{}
	if w.passive[d] || s.files[w.storage[d]].erased || bound && w.has(lockRespectsPromises) {
		return
	}
	s.sites[d].stage = asking
	visit(action{"%[1]s takes its lock", d, d}, s)
}

// ask gets a keeper's promise. A request that is lost changes nothing, and so needs no move.
func (w *world) ask(s state, d, k int, visit visitor) {
	refuses := s.sites[k].stage != idle && w.has(lockRefusesPromises) && w.has(askForPromises)
	if k == d || s.sites[d].keepers.has(k) || refuses {
		return
	}
	if w.has(askForPromises) {
		s.sites[k].promises[d] = term
		visit(action{"%[2]s promises, and its reply to %[1]s is lost", d, k}, s)
	}
	s.sites[d].keepers = s.sites[d].keepers.with(k)
	visit(action{"%[1]s gets the word of %[2]s", d, k}, s)
}

// finds reports whether a site is sure to find a name that another has planted. A probe that may miss does miss
// here, since that allows the deleter more.
func (w *world) finds(looker, planter int) bool {
	return w.storage[looker] == w.storage[planter] && !w.views[looker].missesNewNames
}

// probe leaves the deleter with the keepers that seem to be independent.
func (w *world) probe(s state, d int, visit visitor) {
	var counted siteSet
	count := 0
	for k := range w.sites {
		shares := w.has(keeperLooks) && w.finds(k, d) || w.has(deleterLooks) && w.finds(d, k)
		for other := range k {
			shares = shares || w.has(keepersProbe) && counted.has(other) && (w.finds(k, other) || w.finds(other, k))
		}
		if s.sites[d].keepers.has(k) && !shares {
			counted = counted.with(k)
			count++
		}
	}
	if count == 0 {
		return
	}

	s.sites[d].stage = probed
	s.sites[d].keepers = counted
	s.sites[d].sampling = count > 1 || !w.has(hashEveryByte)
	if s.sites[d].sampling {
		visit(action{"%[1]s probes, and settles for sampling", d, d}, s)
	} else {
		visit(action{"%[1]s probes, and counts one other copy", d, d}, s)
	}
}

func (w *world) hide(s state, d int, visit visitor) {
	f := &s.files[w.storage[d]]
	if f.erased || f.hiddenBy != 0 {
		return
	}
	s.sites[d].stage = proving
	if !w.has(hideFirst) {
		visit(action{"%[1]s leaves its file in view", d, d}, s)
		return
	}
	f.hiddenBy = f.hiddenBy.with(d)
	visit(action{"%[1]s hides its file", d, d}, s)
}

// opens reports whether a keeper may succeed in opening its file.
func (w *world) opens(s state, k int) bool {
	f, cached := s.files[w.storage[k]], w.views[k].opensOldNames
	switch {
	case f.erased:
		return cached && w.cachesOpenErased
	case f.hiddenBy == 0:
		return true
	case f.hiddenBy.has(k): // A site always sees its own changes.
		return false
	default:
		return cached || !w.has(openAfresh)
	}
}

// prove has one keeper give its proof. A proof that fails leaves the deleter nothing but to give up.
func (w *world) prove(s state, d, k int, visit visitor) {
	passes := w.opens(s, k) && (s.sites[d].sampling || !s.files[w.storage[k]].rotten)
	if !s.sites[d].keepers.has(k) || !passes && w.has(keepersRead) {
		return
	}
	s.sites[d].keepers = s.sites[d].keepers.without(k)
	visit(action{"%[2]s vouches for its copy to %[1]s", d, k}, s)
}

func (w *world) checkPromises(s state, d int, visit visitor) {
	if s.sites[d].keepers != 0 || s.sites[d].late && w.has(checkFreshness) {
		return
	}
	s.sites[d].attempt = attempt{stage: erasing}
	visit(action{"%[1]s decides to erase", d, d}, s)
}

// giveUp stands for every failure: a refusal, a failed proof, a partition, or an error of the disk.
func (w *world) giveUp(s state, d int, visit visitor) {
	if stage := s.sites[d].stage; stage == idle || stage == recovering {
		return
	}
	w.finish(&s, d, w.has(putBackOnFailure))
	visit(action{"%[1]s gives up", d, d}, s)
}

// finish ends an attempt, and frees the lock.
func (w *world) finish(s *state, d int, putBack bool) {
	if f := &s.files[w.storage[d]]; putBack {
		f.hiddenBy = f.hiddenBy.without(d)
	}
	s.sites[d].attempt = attempt{}
	s.sites[d].intent = false
}

// release frees one keeper. The message may be lost, so the search also covers never releasing.
func (w *world) release(s state, d int, visit visitor) {
	stage := s.sites[d].stage
	if stage != idle && (w.has(releaseLast) || stage != erasing) {
		return
	}
	for k := range w.sites {
		next := s
		next.sites[k].promises[d] = 0
		visit(action{"%[1]s releases %[2]s", d, k}, next)
	}
}

// crash restarts a site at once. A site that stays down is one that makes no moves.
func (w *world) crash(s state, i int, visit visitor) {
	crashed := &s.sites[i]
	crashed.attempt = attempt{}
	if crashed.intent {
		crashed.stage = recovering
	}

	format := "%[1]s crashes"
	switch {
	case !w.has(promiseIsDurable):
		crashed.promises = [maxSites]uint8{}
		format = "%[1]s crashes, and forgets its promises"
	case !w.has(promiseRestarts):
		crashed.promises = [maxSites]uint8{}
		format = "%[1]s crashes, and its clock comes back past the end of its promises"
	default:
		for d, left := range crashed.promises {
			if left > 0 {
				crashed.promises[d] = term
			}
		}
	}
	visit(action{format, i, i}, s)
}

// rot damages a copy during the search, but never the last. Otherwise, all rot is there from the start.
func (w *world) rot(s state, i int, visit visitor) {
	if w.rotsAtAnyTime && w.goodCopies(s) > 1 {
		s.files[w.storage[i]].rotten = true
		visit(action{"the copy of %[1]s rots", i, i}, s)
	}
}

// passTime lets half a term go by. That happens at most once between a deleter's last check and its erasing.
func (w *world) passTime(s state, visit visitor) {
	for i := range w.sites {
		at := &s.sites[i]
		if at.stage == erasing && at.late && !w.pausesBeforeErasing {
			return
		}
		at.late = at.stage != idle && at.stage != recovering
		for d, left := range at.promises {
			at.promises[d] = max(left, 1) - 1
		}
	}
	visit(action{"half a term passes", 0, 0}, s)
}
