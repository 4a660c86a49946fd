// What runs when dyld loads the interposer, and each image after it.
//
// dyld runs an inserted library's initialiser before those of the program and its libraries, and reports an image
// that dlopen loads after binding it and before its initialisers. It holds its own lock meanwhile, so these
// functions never run twice at once, nor during a fork.

#include "interposer.h"
#include "macho.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#define LIBRARY_NAME "/libexecproof.dylib"
#define SOCKET_NAME "/agent.sock"
#define VARIABLE "DYLD_INSERT_LIBRARIES"

void _dyld_register_func_for_add_image(void (*)(const struct mach_header_64 *, intptr_t));
void _dyld_register_func_for_remove_image(void (*)(const struct mach_header_64 *, intptr_t));

static char socket_path[128];
static struct request request = {.magic = REQUEST_MAGIC, .cpu_type = OWN_CPU_TYPE};
static enum { GATHERING, WATCHING, GIVEN_UP } state;

// After one failure nothing more is asked, so that a stalled agent costs one wait. What is hooked counts on.
static void hook_new_images(void) {
    static struct orders orders;
    // A thread that was cancelled while it waited would take dyld's lock with it.
    int cancellation;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancellation);
    state = ask_agent(socket_path, &request, &orders) ? WATCHING : GIVEN_UP;
    for (uint32_t index = 0; state == WATCHING && index < orders.hook_count; index++) {
        const struct hook *hook = &orders.hooks[index];
        struct counter *page = orders.pages[hook->page];
        for (uint32_t image = request.first_new; page && image < request.image_count; image++)
            hook_image((const void *)request.images[image].address, hook, &page[hook->counter]);
    }
    request.first_new = request.image_count;
    pthread_setcancelstate(cancellation, NULL);
}

static void added(const struct mach_header_64 *header, intptr_t slide) {
    (void)slide;
    if (state == GIVEN_UP || request.image_count == MAX_IMAGES ||
        !describe_image(header, &request.images[request.image_count]))
        return;
    request.image_count++;
    if (state == WATCHING) {
        int error = errno;
        hook_new_images();
        errno = error;
    }
}

static void removed(const struct mach_header_64 *header, intptr_t slide) {
    (void)slide;
    for (uint32_t index = 0; index < request.image_count; index++) {
        if (request.images[index].address == (uintptr_t)header) {
            request.image_count--;
            request.first_new -= index < request.first_new;
            memmove(&request.images[index], &request.images[index + 1],
                    (request.image_count - index) * sizeof(struct image));
            return;
        }
    }
}

// Our own entry in a list of paths, and its length.
static char *own_entry(char *list, size_t *length) {
    size_t name = strlen(LIBRARY_NAME);
    for (char *entry = list; *entry; entry += *length + (entry[*length] == ':')) {
        *length = strcspn(entry, ":");
        if (*length >= name && memcmp(entry + *length - name, LIBRARY_NAME, name) == 0)
            return entry;
    }
    return NULL;
}

// dyld aborts a program that cannot load an inserted library, and nobody has checked the programs that this one
// will start. The text is changed in place: unsetenv would shift the array, and Go finds its own path behind it.
static void leave_environment(char *list, char *entry, size_t length) {
    if (entry[length] == ':')
        memmove(entry, entry + length + 1, strlen(entry + length + 1) + 1);
    else if (entry != list)
        entry[-1] = '\0';
    else
        memcpy(list - strlen(VARIABLE "="), "USED", 4);
}

__attribute__((constructor)) static void start(void) {
    int error = errno;
    size_t length;
    char *list = getenv(VARIABLE), *entry = list ? own_entry(list, &length) : NULL;
    if (!entry)
        return;
    size_t folder = length - strlen(LIBRARY_NAME);
    if (folder + sizeof SOCKET_NAME <= sizeof socket_path) {
        memcpy(socket_path, entry, folder);
        memcpy(socket_path + folder, SOCKET_NAME, sizeof SOCKET_NAME);
        // This reports every image that is already loaded before it returns.
        _dyld_register_func_for_add_image(added);
        _dyld_register_func_for_remove_image(removed);
        hook_new_images();
    }
    const char *inherit = getenv("EXECPROOF_INHERIT");
    if (!inherit || strcmp(inherit, "1") != 0)
        leave_environment(list, entry, length);
    errno = error;
}
