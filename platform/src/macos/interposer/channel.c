// One question to the agent and its answer, over a connection that is closed again.

#define _GNU_SOURCE
#include "interposer.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

// The longest that an agent which has stalled can hold up a process, once in its life.
#define PATIENCE_MS 2000
#define PAGE_BYTES (COUNTERS_PER_PAGE * sizeof(struct counter))
#define MAX_MAPPED 128

#ifdef SO_NOSIGPIPE
#define SEND_FLAGS 0
#else
#define SEND_FLAGS MSG_NOSIGNAL
#endif

struct link {
    int socket;
    int64_t deadline_ms;
    int descriptors[MAX_PAGES];
    size_t descriptor_count;
};

static int64_t now_ms(void) {
    struct timespec now = {0, 0};
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

// After a call has failed: whether to make it again.
static bool wait_for(const struct link *link, short event) {
    int64_t left = link->deadline_ms - now_ms();
    if (left <= 0 || (errno != EAGAIN && errno != EINTR))
        return false;
    struct pollfd wanted = {.fd = link->socket, .events = event};
    return poll(&wanted, 1, (int)left) > 0 || errno == EINTR;
}

// Whoever answers chooses what is hooked, so it must already have that power over this process.
static bool peer_is_trusted(int socket) {
    uid_t user;
#ifdef __APPLE__
    gid_t group;
    if (getpeereid(socket, &user, &group) != 0)
        return false;
#else
    struct ucred peer;
    socklen_t size = sizeof peer;
    if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0)
        return false;
    user = peer.uid;
#endif
    return user == 0 || user == geteuid();
}

static bool dial(int socket, const char *path) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (strlen(path) >= sizeof address.sun_path)
        return false;
    memcpy(address.sun_path, path, strlen(path));
#ifdef SO_NOSIGPIPE
    if (setsockopt(socket, SOL_SOCKET, SO_NOSIGPIPE, &(int){1}, sizeof(int)) != 0)
        return false;
#endif
    // A local connection is made or refused at once.
    return fcntl(socket, F_SETFD, FD_CLOEXEC) == 0 && fcntl(socket, F_SETFL, O_NONBLOCK) == 0 &&
           connect(socket, (struct sockaddr *)&address, sizeof address) == 0 && peer_is_trusted(socket);
}

static bool send_all(const struct link *link, const void *bytes, size_t size) {
    for (size_t done = 0; done < size;) {
        ssize_t sent = send(link->socket, (const char *)bytes + done, size - done, SEND_FLAGS);
        if (sent >= 0)
            done += (size_t)sent;
        else if (!wait_for(link, POLLOUT))
            return false;
    }
    return true;
}

static void keep_descriptors(struct link *link, struct msghdr *message) {
    struct cmsghdr *part = CMSG_FIRSTHDR(message);
    if (!part || part->cmsg_level != SOL_SOCKET || part->cmsg_type != SCM_RIGHTS)
        return;
    // macOS leaves the full length in a part that it has cut short.
    size_t end = part->cmsg_len < message->msg_controllen ? part->cmsg_len : message->msg_controllen;
    for (size_t at = CMSG_LEN(0); at + sizeof(int) <= end; at += sizeof(int)) {
        int descriptor;
        memcpy(&descriptor, (char *)part + at, sizeof descriptor);
        fcntl(descriptor, F_SETFD, FD_CLOEXEC);
        if (link->descriptor_count < MAX_PAGES)
            link->descriptors[link->descriptor_count++] = descriptor;
        else
            close(descriptor);
    }
}

static bool receive_all(struct link *link, void *bytes, size_t size) {
    for (size_t done = 0; done < size;) {
        // CMSG_SPACE is not a constant in every SDK.
        struct cmsghdr control[2 + MAX_PAGES * sizeof(int) / sizeof(struct cmsghdr)];
        struct iovec rest = {(char *)bytes + done, size - done};
        struct msghdr message = {
            .msg_iov = &rest, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
        ssize_t received = recvmsg(link->socket, &message, 0);
        if (received > 0) {
            keep_descriptors(link, &message);
            done += (size_t)received;
        } else if (received == 0 || !wait_for(link, POLLIN)) {
            return false;
        }
    }
    return true;
}

// The mapping is shared, so it outlives the agent, and a forked child counts in it too.
static struct counter *map_page(uint64_t id, int descriptor) {
    static struct {
        uint64_t id;
        struct counter *counters;
    } mapped[MAX_MAPPED];
    static size_t count;

    for (size_t index = 0; index < count; index++)
        if (mapped[index].id == id)
            return mapped[index].counters;
    struct stat status;
    if (count == MAX_MAPPED || fstat(descriptor, &status) != 0 || status.st_size < (off_t)PAGE_BYTES)
        return NULL;
    void *counters = mmap(NULL, PAGE_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
    if (counters == MAP_FAILED)
        return NULL;
    mapped[count].id = id;
    return mapped[count++].counters = counters;
}

static bool receive_orders(struct link *link, struct orders *orders) {
    struct answer answer;
    uint64_t ids[MAX_PAGES];
    if (!receive_all(link, &answer, sizeof answer) || answer.magic != ANSWER_MAGIC ||
        answer.page_count != link->descriptor_count || answer.hook_count > MAX_HOOKS ||
        !receive_all(link, ids, answer.page_count * sizeof *ids) ||
        !receive_all(link, orders->hooks, answer.hook_count * sizeof *orders->hooks))
        return false;
    for (uint32_t index = 0; index < answer.hook_count; index++)
        if (orders->hooks[index].page >= answer.page_count || orders->hooks[index].counter >= COUNTERS_PER_PAGE)
            return false;
    for (uint32_t index = 0; index < answer.page_count; index++)
        orders->pages[index] = map_page(ids[index], link->descriptors[index]);
    orders->hook_count = answer.hook_count;
    return true;
}

bool ask_agent(const char *socket_path, const struct request *request, struct orders *orders) {
    struct link link = {.socket = socket(AF_UNIX, SOCK_STREAM, 0), .deadline_ms = now_ms() + PATIENCE_MS};
    if (link.socket < 0)
        return false;
    size_t size = offsetof(struct request, images) + request->image_count * sizeof(struct image);
    bool answered = dial(link.socket, socket_path) && send_all(&link, request, size) && receive_orders(&link, orders);
    close(link.socket);
    while (link.descriptor_count > 0)
        close(link.descriptors[--link.descriptor_count]);
    return answered;
}
