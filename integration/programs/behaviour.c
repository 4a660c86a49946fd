// Does one kind of thing, and spends most of its time in `busiest`.
//
//   behaviour compute|files|socket|spawn|exec|threads|busy ROUNDS [PATH [ADDRESS PORT]]

#include <arpa/inet.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static volatile unsigned long sink;

__attribute__((noipa)) unsigned long spin(long steps)
{
	return steps;
}

// The calls of `spin` keep these from being leaves, which compilers give no frame.
#ifdef FRAMELESS
__attribute__((optimize("O2", "omit-frame-pointer")))
#endif
__attribute__((noipa)) void busiest(void)
{
	for (long step = spin(4000000); step; step--)
		sink = sink * sink + 1;
}

__attribute__((noipa)) void lesser(void)
{
	for (long step = spin(1000000); step; step--)
		sink = sink * sink + 3;
}

__attribute__((noipa)) void *middle(void *result)
{
	busiest();
	lesser();
	return result;
}

int main(int argc, char **argv)
{
	struct sockaddr_in address = { AF_INET, htons(argc > 5 ? atoi(argv[5]) : 9), { inet_addr(argc > 4 ? argv[4] : "127.0.0.1") }, { 0 } };
	pthread_t thread;
	char byte;
	int made;

	for (long round = atol(argv[2]); round--; middle(NULL)) {
		if (strstr(argv[1], "files") && (read(made = open(argc > 3 ? argv[3] : argv[0], O_RDONLY), &byte, 1) < 0 || close(made)))
			return 1;
		// Connecting a datagram socket sends nothing.
		if (strstr(argv[1], "socket") && (connect(made = socket(AF_INET, SOCK_DGRAM, 0), (void *)&address, sizeof(address)) || close(made)))
			return 1;
		if (strstr(argv[1], "spawn") && waitpid((made = fork()) ? made : (_exit(0), 0), NULL, 0) < 0)
			return 1;
		for (int call = 0; call < 20000 && strstr(argv[1], "busy"); call++)
			getppid();
		if (strstr(argv[1], "threads") && (pthread_create(&thread, NULL, middle, NULL) || pthread_join(thread, NULL)))
			return 1;
	}
	return strstr(argv[1], "exec") ? execl("/bin/true", "true", NULL) : write(1, "done\n", 5) != 5;
}
