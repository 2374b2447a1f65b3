package catalog

import (
	"cmp"
	"encoding/json"
	"errors"
	"strings"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

var identityKey = []byte("tpckv.identity")

// An identity says whose data directory this is. It is stored as JSON.
type identity struct {
	ID string

	// Cluster and Group are set once, before the first word of Raft.
	Cluster string
	Group   string

	// Founders are the group's first members, if this master founded it.
	Founders []raft.Server

	// Rejoins is set if this file has replaced a damaged one. It is the only cluster
	// that this master may join.
	Rejoins string `json:",omitempty"`
}

func loneIdentity(cluster, address string) identity {
	self := member{id: randomID(), address: address}
	return identity{ID: self.id, Cluster: cluster, Group: randomID(), Founders: []raft.Server{self.server()}}
}

func (id identity) save(db raft.StableStore) error {
	body, err := json.Marshal(id)
	if err != nil {
		return err
	}
	return db.Set(identityKey, seal(kindIdentity, body))
}

func loadIdentity(db raft.StableStore) (id identity, err error) {
	record, err := db.Get(identityKey)
	if errors.Is(err, raftboltdb.ErrKeyNotFound) {
		return id, errors.New("it is not a tpckv catalog")
	} else if err != nil {
		return id, err
	}
	body, err := unsealAs(kindIdentity, record)
	if err != nil {
		return id, err
	}
	return id, json.Unmarshal(body, &id)
}

// seed gives a founder's empty log its first entry. Raft's own bootstrap takes
// two writes, and refuses to finish after a crash between them.
func (f *file) seed() error {
	last, err := f.db.LastIndex()
	if err != nil || last > 0 || f.stored != nil || len(f.identity.Founders) == 0 {
		return err
	}
	return summedLog{f.db}.StoreLog(f.identity.firstEntry())
}

func (id identity) firstEntry() *raft.Log {
	members := raft.EncodeConfiguration(raft.Configuration{Servers: id.Founders})
	return &raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: members}
}

// CheckEmpty returns a kv.Invalid error if dir has a catalog.
func CheckEmpty(dir string) error {
	if exists(dir) {
		return kv.Errorf(kv.Invalid, "%s already has a catalog; name an empty directory", dir)
	}
	return nil
}

// Install makes dir that of a lone master with the given catalog.
func Install(dir, address string, cat *tpc.Catalog) error {
	id := loneIdentity(cat.Cluster, address)
	f, err := openFile(dir, func(db *raftboltdb.BoltStore) error {
		create := &raft.Log{Index: 2, Term: 1, Type: raft.LogCommand, Data: sealCatalog(kindCreate, cat)}
		return errors.Join(id.save(db), summedLog{db}.StoreLogs([]*raft.Log{id.firstEntry(), create}))
	})
	if err != nil {
		return err
	}
	if f.identity.ID != id.ID {
		err = CheckEmpty(dir)
	}
	return errors.Join(err, f.close())
}

// A member is one master of the group.
type member struct {
	id      string
	address string
	learner bool // it has no vote until it has caught up
}

// raftAddress includes the id, because Raft dials, pools connections and
// remembers its vote by address alone.
func (m member) raftAddress() raft.ServerAddress { return raft.ServerAddress(m.id + "@" + m.address) }

func (m member) server() raft.Server {
	return raft.Server{ID: raft.ServerID(m.id), Address: m.raftAddress()}
}

func memberAt(raftAddress raft.ServerAddress) member {
	id, address, _ := strings.Cut(string(raftAddress), "@")
	return member{id: id, address: address}
}

func (g *Group) self() member { return member{id: g.file.identity.ID, address: g.cfg.Address} }

// servers returns the latest list of members, which must not be changed.
func (g *Group) servers() []raft.Server { return g.raft.GetConfiguration().Configuration().Servers }

// raftAddress returns the address that Raft has for a master, or is to get.
func (g *Group) raftAddress(m member) raft.ServerAddress {
	for _, server := range g.servers() {
		if string(server.ID) == m.id {
			return server.Address
		}
	}
	return m.raftAddress()
}

func (g *Group) members() []member {
	var members []member
	for _, server := range g.servers() {
		m := memberAt(server.Address)
		m.address = cmp.Or(g.machine.moved()[m.id], m.address)
		m.learner = server.Suffrage != raft.Voter
		members = append(members, m)
	}
	return members
}

func (g *Group) member(id string) (member, bool) {
	for _, m := range g.members() {
		if m.id == id {
			return m, true
		}
	}
	return member{}, false
}
