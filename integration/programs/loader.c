// Starts code in the ways that a path does not show.
//
//   loader fork CALLS LIBRARY   calls LIBRARY's `beacon` CALLS times, in a parent and in each of three children
//   loader dlopen LIBRARY       serves as `caller serve` does, opening LIBRARY for each line and closing it again
//   loader memfd NAME PROGRAM   runs `PROGRAM serve` from a memfd

#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/wait.h>
#include <unistd.h>

static long call(const char *path, long calls)
{
	void *library = dlopen(path, RTLD_NOW);
	long (*beacon)(long) = dlsym(library, "beacon"), sum = 0;

	while (calls--)
		sum = beacon(sum);
	dlclose(library);
	return sum;
}

int main(int argc, char **argv)
{
	long calls, sum = 0;
	int status = 0;

	if (argc == 4 && !strcmp(argv[1], "memfd")) {
		int memory = memfd_create(argv[2], MFD_CLOEXEC);

		sendfile(memory, open(argv[3], O_RDONLY), NULL, 1 << 30);
		return fexecve(memory, (char *[]){ argv[2], "serve", NULL }, environ);
	}
	if (argc == 4 && !strcmp(argv[1], "fork")) {
		dlopen(argv[3], RTLD_NOW);
		for (int child = 0; child < 3 && fork(); child++)
			;
		sum = call(argv[3], atol(argv[2]));
		while (!status && wait(&status) > 0)
			;
		return status || sum != atol(argv[2]);
	}
	while (scanf("%ld", &calls) == 1) {
		printf("%ld\n", sum += calls ? call(argv[2], calls) : 0);
		fflush(stdout);
	}
	return 0;
}
