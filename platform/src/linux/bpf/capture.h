// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// The kernel side of a capture, included by beacon.bpf.c and mirrored by `capture/hooks.rs`. These
// programs are attached only while a capture runs.
//
// A system call leaves one bit for its family and nothing else: no number, argument or result.

#define FAMILY_FILESYSTEM 1
#define FAMILY_NETWORK 2
#define FAMILY_PROCESS 4
// The first argument is a descriptor, and its kind decides the family.
#define BY_DESCRIPTOR 8

#define MAX_SYSCALLS 512
#define MAX_FRAMES 32
#define AT_BASE 7
#define AUXV_PAIRS 16
#define LOADER_BYTES (1 << 20)
#define S_IFMT 0170000
#define S_IFSOCK 0140000
#define S_IFREG 0100000

struct capture_settings {
	// The families that some target has not shown yet.
	__u32 wanted;
	__u32 any_image;
	// How deep the agent's PID namespace is.
	__u32 pid_level;
	// Offsets in `pt_regs`, and the bits of its mode word that mean a native 64-bit program.
	__u32 first_argument, instruction, mode, mode_mask, native_mode;
	__u8 family_of[MAX_SYSCALLS];
};

struct target {
	__u32 number;
	__u32 families;
};

struct sample {
	__u32 target;
	__u32 pid;
	__u64 time_ns;
	__u64 frames[MAX_FRAMES];
};

MAP(capture_setup, BPF_MAP_TYPE_ARRAY, __u32, struct capture_settings, 1);
// By a program's inode address, or by an image's scope.
MAP(targets, BPF_MAP_TYPE_HASH, __u64, struct target, 64);
// The target that each process was last seen in. After an exec, its old program cannot be asked for.
MAP(members, BPF_MAP_TYPE_LRU_HASH, __u64, __u64, 2048);
// How often each CPU has run the hook on system calls, which is what that hook costs.
MAP(syscall_count, BPF_MAP_TYPE_PERCPU_ARRAY, __u32, __u64, 1);
RING(samples, 256 * 1024);

static __always_inline struct capture_settings *capture_settings(void)
{
	__u32 only = 0;

	return bpf_map_lookup_elem(&capture_setup, &only);
}

// The key in `targets` of what the running thread belongs to, or 0.
static __always_inline __u64 current_target(const struct capture_settings *setup)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct inode *program = BPF_CORE_READ(task, mm, exe_file, f_inode);
	__u64 key = (__u64)program;

	if (!program || (family_only && scope_of_hit(0) == SCOPE_BYSTANDER))
		return 0;
	if (bpf_map_lookup_elem(&targets, &key))
		return key;
	// A program that is not on the container's root is the runtime's, or a volume's.
	if (!setup->any_image || BPF_CORE_READ(program, i_sb) != BPF_CORE_READ(task, fs, root.dentry, d_sb))
		return 0;
	return container_scope();
}

static __always_inline struct target *join_target(const struct capture_settings *setup)
{
	__u64 key = current_target(setup), process = bpf_get_current_pid_tgid() >> 32;
	struct target *target = bpf_map_lookup_elem(&targets, &key);
	__u64 *known = target ? bpf_map_lookup_elem(&members, &process) : &key;

	if (!known || *known != key)
		bpf_map_update_elem(&members, &process, &key, BPF_ANY);
	return target;
}

static __always_inline struct inode *inode_of_descriptor(__u32 descriptor)
{
	struct fdtable *table = BPF_CORE_READ((struct task_struct *)bpf_get_current_task(), files, fdt);
	struct file *file = NULL;

	if (descriptor < BPF_CORE_READ(table, max_fds))
		bpf_probe_read_kernel(&file, sizeof(file), BPF_CORE_READ(table, fd) + descriptor);
	return BPF_CORE_READ(file, f_inode);
}

static __always_inline __u64 saved_register(const void *registers, __u32 offset)
{
	__u64 value = 0;

	bpf_probe_read_kernel(&value, sizeof(value), registers + offset);
	return value;
}

// glibc's loader maps a program's libraries before it tells the kernel where the thread keeps its id.
static __always_inline int is_loader_starting(__u64 instruction)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct mm_struct *memory = BPF_CORE_READ(task, mm);
	__u64 pairs[AUXV_PAIRS][2];

	if (BPF_CORE_READ(task, clear_child_tid) || bpf_core_read(pairs, sizeof(pairs), &memory->saved_auxv))
		return 0;
#pragma unroll
	for (int index = 0; index < AUXV_PAIRS; index++) {
		if (pairs[index][0] == AT_BASE)
			return pairs[index][1] && instruction - pairs[index][1] < LOADER_BYTES;
	}
	return 0;
}

// Every process on the host comes through here, so the cheapest ways out come first.
SEC("raw_tracepoint")
int capture_syscall(struct bpf_raw_tracepoint_args *context)
{
	const void *registers = (void *)context->args[0];
	struct capture_settings *setup = capture_settings();
	__u64 number = context->args[1];
	struct target *target;
	__u32 family, only = 0;
	__u64 *count = bpf_map_lookup_elem(&syscall_count, &only);

	if (count)
		++*count;
	if (!setup || number >= MAX_SYSCALLS)
		return 0;
	family = setup->family_of[number];
	if (family == BY_DESCRIPTOR) {
		__u32 descriptor = saved_register(registers, setup->first_argument), kind;

		// Where the standard streams lead was the choice of whoever started the program.
		if (descriptor <= 2)
			return 0;
		kind = BPF_CORE_READ(inode_of_descriptor(descriptor), i_mode) & S_IFMT;
		family = kind == S_IFSOCK ? FAMILY_NETWORK : kind == S_IFREG ? FAMILY_FILESYSTEM : 0;
	}
	if (!(family & setup->wanted))
		return 0;
	target = join_target(setup);
	// A 32-bit program numbers its calls differently.
	if (!target || (target->families & family) ||
	    (saved_register(registers, setup->mode) & setup->mode_mask) != setup->native_mode ||
	    is_loader_starting(saved_register(registers, setup->instruction)))
		return 0;
	__sync_fetch_and_or(&target->families, family);
	return 0;
}

SEC("raw_tracepoint")
int capture_forked(struct bpf_raw_tracepoint_args *context)
{
	struct task_struct *child = (void *)context->args[1];
	struct capture_settings *setup = capture_settings();
	struct target *target;
	__u64 process = BPF_CORE_READ(child, tgid);

	// A new thread is no new process.
	if (!setup || BPF_CORE_READ(child, pid) != (int)process)
		return 0;
	bpf_map_delete_elem(&members, &process);
	target = join_target(setup);
	if (target)
		__sync_fetch_and_or(&target->families, FAMILY_PROCESS);
	return 0;
}

SEC("raw_tracepoint")
int capture_executed(struct bpf_raw_tracepoint_args *context __attribute__((unused)))
{
	__u64 process = bpf_get_current_pid_tgid() >> 32;
	struct capture_settings *setup = capture_settings();
	__u64 *before = bpf_map_lookup_elem(&members, &process);
	struct target *target = before ? bpf_map_lookup_elem(&targets, before) : NULL;

	if (target)
		__sync_fetch_and_or(&target->families, FAMILY_PROCESS);
	bpf_map_delete_elem(&members, &process);
	if (setup)
		join_target(setup);
	return 0;
}

SEC("perf_event")
int capture_sample(void *context)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct capture_settings *setup = capture_settings();
	struct target *target = setup ? join_target(setup) : NULL;
	struct sample sample = {};
	struct pid *process;
	long bytes;

	// During an exec the saved registers are still the old program's.
	if (!target || BPF_CORE_READ_BITFIELD_PROBED(task, in_execve))
		return 0;
	process = BPF_CORE_READ(task, group_leader, thread_pid);
	if (setup->pid_level <= BPF_CORE_READ(process, level))
		bpf_probe_read_kernel(&sample.pid, sizeof(sample.pid),
				      (char *)process + bpf_core_field_offset(process->numbers) +
					      setup->pid_level * bpf_core_type_size(struct upid));
	sample.target = target->number;
	sample.time_ns = bpf_ktime_get_ns();
	bytes = bpf_get_stack(context, sample.frames, sizeof(sample.frames), BPF_F_USER_STACK);
	if (bytes >= 0 && bytes <= (long)sizeof(sample.frames))
		bpf_ringbuf_output(&samples, &sample, sizeof(sample) - sizeof(sample.frames) + bytes, BPF_RB_NO_WAKEUP);
	return 0;
}

// Never attached: the agent runs it by hand. It makes the file behind one of the agent's descriptors
// a target, by its inode's address, which unlike a device and a number names one file on any file
// system. Returns how deep the agent's PID namespace is, or -1.
SEC("raw_tracepoint")
int capture_bind(struct bpf_raw_tracepoint_args *context)
{
	__u64 key = (__u64)inode_of_descriptor(context->args[0]);
	struct target target = { context->args[1], 0 };

	if (target.number && (!key || bpf_map_update_elem(&targets, &key, &target, BPF_NOEXIST)))
		return -1;
	return BPF_CORE_READ((struct task_struct *)bpf_get_current_task(), thread_pid, level);
}
