// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// The kernel side of a beacon. `kernel.rs` mirrors the structs and constants here, and
// `scripts/probes` rebuilds the object beside this file.
//
// Every hit ends in exactly one of three places: an event in the ring, `lost`, or `unadmitted`.
// Nothing here reads or writes a workload's memory.

#include <linux/bpf.h>
#include <linux/types.h>
#include <bpf/bpf_helpers.h>
#include <bpf/bpf_core_read.h>

#include "kernel_types.h"

// The kernel lends its tracing helpers only to programs under a GPL-compatible licence.
char LICENSE[] SEC("license") = "GPL";

// The attach cookie: bits 0-27 name the probe and bits 28-55 its token bucket. Bits 56-60 are the
// log2 of the calls between two alarms, or 0 for none. Bit 61 asks for counting by container.
#define COOKIE_ID_MASK 0xfffffff
#define COOKIE_BUCKET_SHIFT 28
#define COOKIE_ALARM_SHIFT 56
#define COOKIE_BY_CONTAINER (1ULL << 61)

// A scope says whose hits these are: anyone's, an image's, or an unnamed cgroup's (its id).
#define SCOPE_ANYONE 0
// Calls that are paid for and never become evidence.
#define SCOPE_BYSTANDER (~0ULL)

#define EVENT_RING_BYTES (512 * 1024)
#define MAX_CELLS 8192
#define MAX_CGROUPS 4096
#define CGROUP_LEVELS 12
#define CGROUP_NAME_BYTES 128

struct settings {
	__u64 token_interval_ns;
	// How far the bucket may run ahead of the clock: (burst - 1) intervals.
	__u64 burst_ns;
	// The thread that is about to start an observed command, as its own PID namespace knows it.
	__u64 launcher_namespace_device;
	__u64 launcher_namespace_inode;
	__u64 launcher_thread;
};

struct cell_key {
	__u64 scope;
	__u64 id;
};

struct cell {
	__u64 unadmitted;
	__u32 lost;
	// Every hit, for the budget alone. A rare lost update does no harm, so it is not atomic.
	__u32 calls;
	// The kernel's tick in which this CPU last found the bucket empty.
	__u64 refused_in;
};

struct event {
	struct cell_key key;
	__u64 time_ns;
	__u64 random;
};

struct cgroup_state {
	__u64 scope;
	__u64 removed;
};

enum notice_kind { NOTICE_ALARM = 1, NOTICE_CGROUP_SEEN, NOTICE_CGROUP_REMOVED };

struct notice {
	__u64 kind;
	struct cell_key key;
};

struct cgroup_notice {
	struct notice head;
	// How many names follow, innermost first. More than CGROUP_LEVELS means that some are missing.
	__u64 levels;
	char names[CGROUP_LEVELS][CGROUP_NAME_BYTES];
};

enum relation { FAMILY_STARTING = 1, FAMILY_RUNNING };

// Set when the program is loaded.
const volatile __u32 family_only = 0;
// Where the pids controller is on cgroup v1, not every runtime gives a container a v2 cgroup.
const volatile __u32 use_cgroup_v1 = 0;

#define MAP(name, kind, key_type, value_type, entries) \
	struct {                                       \
		__uint(type, kind);                    \
		__type(key, key_type);                 \
		__type(value, value_type);             \
		__uint(max_entries, entries);          \
	} name SEC(".maps")

#define RING(name, bytes)                           \
	struct {                                    \
		__uint(type, BPF_MAP_TYPE_RINGBUF); \
		__uint(max_entries, bytes);         \
	} name SEC(".maps")

MAP(settings, BPF_MAP_TYPE_ARRAY, __u32, struct settings, 1);
// Times that a hit could not be counted, because a map was full or busy.
MAP(uncounted, BPF_MAP_TYPE_ARRAY, __u32, __u64, 1);
MAP(cells, BPF_MAP_TYPE_PERCPU_HASH, struct cell_key, struct cell, MAX_CELLS);
// The time at which each bucket is full again.
MAP(buckets, BPF_MAP_TYPE_HASH, struct cell_key, __u64, MAX_CELLS);
MAP(cgroups, BPF_MAP_TYPE_HASH, __u64, struct cgroup_state, MAX_CGROUPS);
// The threads of an observed command and its descendants, by task address. Resized when loaded.
MAP(family, BPF_MAP_TYPE_HASH, __u64, __u32, 1);
RING(events, EVENT_RING_BYTES);
RING(notices, 128 * 1024);

static __always_inline struct settings *current_settings(void)
{
	__u32 only = 0;

	return bpf_map_lookup_elem(&settings, &only);
}

static __always_inline void note_uncounted(void)
{
	__u32 only = 0;
	__u64 *count = bpf_map_lookup_elem(&uncounted, &only);

	if (count)
		__sync_fetch_and_add(count, 1);
}

// Finds an entry, first making it from `initial` if need be. Another CPU may win that race.
static __always_inline void *entry(void *map, const void *key, const void *initial)
{
	void *value = bpf_map_lookup_elem(map, key);

	if (value)
		return value;
	bpf_map_update_elem(map, key, initial, BPF_NOEXIST);
	return bpf_map_lookup_elem(map, key);
}

static __always_inline void notify(enum notice_kind kind, __u64 scope, __u64 id)
{
	struct notice notice = { kind, { scope, id } };

	bpf_ringbuf_output(&notices, &notice, sizeof(notice), BPF_RB_FORCE_WAKEUP);
}

static __always_inline struct cgroup *current_cgroup(void)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct css_set *set = BPF_CORE_READ(task, cgroups);
	struct cgroup_subsys_state *state = NULL;
	__u64 pids;

	if (!use_cgroup_v1 || !bpf_core_enum_value_exists(enum cgroup_subsys_id, pids_cgrp_id))
		return BPF_CORE_READ(set, dfl_cgrp);
	pids = bpf_core_enum_value(enum cgroup_subsys_id, pids_cgrp_id);
	bpf_probe_read_kernel(&state, sizeof(state), (char *)set + bpf_core_field_offset(set->subsys) + pids * sizeof(state));
	return BPF_CORE_READ(state, cgroup);
}

// Sends a cgroup's path with its first hit. A container may be gone before user space could look.
static __always_inline int announce(__u64 id)
{
	struct cgroup_notice *notice = bpf_ringbuf_reserve(&notices, sizeof(*notice), 0);
	struct cgroup *cgroup = current_cgroup();

	if (!notice)
		return -1;
	notice->head = (struct notice){ NOTICE_CGROUP_SEEN, { id, 0 } };
	notice->levels = BPF_CORE_READ(cgroup, level);
#pragma unroll
	for (int level = 0; level < CGROUP_LEVELS; level++) {
		bpf_probe_read_kernel_str(notice->names[level], CGROUP_NAME_BYTES, BPF_CORE_READ(cgroup, kn, name));
		cgroup = BPF_CORE_READ(cgroup, self.parent, cgroup);
	}
	bpf_ringbuf_submit(notice, BPF_RB_FORCE_WAKEUP);
	return 0;
}

static __always_inline __u64 container_scope(void)
{
	struct cgroup_state *known;
	__u64 id;

	if (!use_cgroup_v1) {
		id = bpf_get_current_cgroup_id();
	} else {
		struct cgroup *cgroup = current_cgroup();

		id = BPF_CORE_READ(cgroup, kn, id);
	}
	known = bpf_map_lookup_elem(&cgroups, &id);
	if (known)
		return known->scope;
	// If the ring is full, the next hit tries again. The hits are held under the id meanwhile.
	if (announce(id) == 0)
		bpf_map_update_elem(&cgroups, &id, &(struct cgroup_state){ id, 0 }, BPF_NOEXIST);
	return id;
}

static __always_inline __u64 scope_of_hit(__u64 cookie)
{
	if (family_only) {
		__u64 task = bpf_get_current_task();
		__u32 *relation = bpf_map_lookup_elem(&family, &task);

		return relation && *relation == FAMILY_RUNNING ? SCOPE_ANYONE : SCOPE_BYSTANDER;
	}
	return cookie & COOKIE_BY_CONTAINER ? container_scope() : SCOPE_ANYONE;
}

// A token bucket in one word. While it is empty, hits only read that word, so CPUs share its line.
static __always_inline int take_token(const struct settings *rate, const struct cell_key *key, __u64 now)
{
	__u64 *full_at = entry(&buckets, key, &(__u64){ 0 });

	if (!full_at)
		return 1;
#pragma unroll
	for (int attempt = 0; attempt < 4; attempt++) {
		__u64 seen = *(volatile __u64 *)full_at;
		__u64 from = seen > now ? seen : now;

		if (from - now > rate->burst_ns)
			return 0;
		if (__sync_val_compare_and_swap(full_at, seen, from + rate->token_interval_ns) == seen)
			return 1;
	}
	return 0;
}

static __always_inline int send_event(const struct cell_key *key, __u64 now)
{
	struct event *event = bpf_ringbuf_reserve(&events, sizeof(*event), 0);
	int filling;

	if (!event)
		return -1;
	event->key = *key;
	event->time_ns = now;
	event->random = (__u64)bpf_get_prandom_u32() << 32 | bpf_get_prandom_u32();
	// A wake-up costs more than the probe, so the reader is left to come by itself unless the ring fills.
	filling = bpf_ringbuf_query(&events, BPF_RB_AVAIL_DATA) > EVENT_RING_BYTES / 4;
	bpf_ringbuf_submit(event, filling ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP);
	return 0;
}

SEC("uprobe")
int beacon(void *context)
{
	__u64 cookie = bpf_get_attach_cookie(context);
	__u32 alarm_mask = (1U << (cookie >> COOKIE_ALARM_SHIFT & 31)) - 1;
	struct cell_key key = { scope_of_hit(cookie), cookie & COOKIE_ID_MASK };
	struct cell_key bucket = { key.scope, cookie >> COOKIE_BUCKET_SHIFT & COOKIE_ID_MASK };
	struct cell *cell = entry(&cells, &key, &(struct cell){});
	struct settings *shared = current_settings();
	__u64 tick, now;

	if (!shared)
		return 0;
	if (!cell) {
		// The hit is nobody's evidence now, but the budget must still learn of it, through a cell made at attach.
		note_uncounted();
		key.scope = SCOPE_BYSTANDER;
		cell = bpf_map_lookup_elem(&cells, &key);
		if (!cell)
			return 0;
	}
	cell->calls++;
	if (alarm_mask && !(cell->calls & alarm_mask))
		notify(NOTICE_ALARM, key.scope, key.id);
	if (key.scope == SCOPE_BYSTANDER)
		return 0;
	// The clock and the bucket are half of this program's cost, and the tick is one load. So a hot
	// function asks for a token once a tick, and the bucket saves what it earns meanwhile.
	tick = bpf_jiffies64();
	if (cell->refused_in != tick) {
		now = bpf_ktime_get_ns();
		if (take_token(shared, &bucket, now)) {
			if (send_event(&key, now) != 0)
				__sync_fetch_and_add(&cell->lost, 1);
			return 0;
		}
		cell->refused_in = tick;
	}
	// A uprobe can be preempted by another on its CPU, so even per-CPU counts must be atomic.
	__sync_fetch_and_add(&cell->unadmitted, 1);
	return 0;
}

SEC("raw_tracepoint")
int cgroup_removed(struct bpf_raw_tracepoint_args *context)
{
	struct cgroup *removed = (void *)context->args[0];
	struct cgroup *own = current_cgroup();
	__u64 id = BPF_CORE_READ(removed, kn, id);
	struct cgroup_state *known;

	// Each hierarchy numbers its cgroups by itself.
	if (BPF_CORE_READ(removed, root) != BPF_CORE_READ(own, root))
		return 0;
	known = bpf_map_lookup_elem(&cgroups, &id);
	if (known) {
		known->removed = 1;
		notify(NOTICE_CGROUP_REMOVED, id, 0);
	}
	return 0;
}

SEC("raw_tracepoint")
int family_forked(struct bpf_raw_tracepoint_args *context)
{
	__u64 parent = context->args[0], child = context->args[1];
	__u32 *inherited = bpf_map_lookup_elem(&family, &parent);
	struct settings *shared = current_settings();
	struct bpf_pidns_info forker;
	__u32 relation = FAMILY_STARTING;

	if (!shared)
		return 0;
	if (inherited)
		relation = *inherited;
	else if (bpf_get_ns_current_pid_tgid(shared->launcher_namespace_device, shared->launcher_namespace_inode,
					     &forker, sizeof(forker)) ||
		 forker.pid != shared->launcher_thread)
		return 0;
	if (bpf_map_update_elem(&family, &child, &relation, BPF_ANY))
		note_uncounted();
	return 0;
}

// Until its exec, the launched process runs our code, whose calls are not the command's.
SEC("raw_tracepoint")
int family_executed(struct bpf_raw_tracepoint_args *context)
{
	__u64 task = context->args[0];
	__u32 *relation = bpf_map_lookup_elem(&family, &task);

	if (relation)
		*relation = FAMILY_RUNNING;
	return 0;
}

SEC("raw_tracepoint")
int family_exited(struct bpf_raw_tracepoint_args *context)
{
	__u64 task = context->args[0];

	bpf_map_delete_elem(&family, &task);
	return 0;
}

#include "capture.h"
