// Calls `beacon` a known number of times.
//
//   caller CALLS [THREADS [STATUS]]   makes CALLS calls in all, prints their sum, and exits with STATUS
//   caller serve                      makes as many calls as each line of input says, and prints the sum so far

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifndef SALT
#define SALT 0
#endif

// Lets tests build files that differ in content.
const volatile long salt = SALT;

__attribute__((noipa)) long beacon(long value)
{
	return value + 1;
}

__attribute__((noipa)) long never_called(long value)
{
	return value + salt;
}

static void *call(void *count)
{
	long sum = 0;

	for (long made = 0; made < (long)count; made++)
		sum = beacon(sum);
	return (void *)sum;
}

int main(int argc, char **argv)
{
	long calls = argc > 1 ? atol(argv[1]) : 0, threads = argc > 2 ? atol(argv[2]) : 1, sum = 0;
	pthread_t ids[64];

	if (argc > 1 && !strcmp(argv[1], "serve")) {
		while (scanf("%ld", &calls) == 1) {
			printf("%ld\n", sum += (long)call((void *)calls));
			fflush(stdout);
		}
		return 0;
	}
	for (long id = 1; id < threads; id++)
		pthread_create(&ids[id], NULL, call, (void *)(calls / threads + (id <= calls % threads)));
	sum = (long)call((void *)(calls / threads));
	for (long id = 1; id < threads; id++) {
		void *part;

		pthread_join(ids[id], &part);
		sum += (long)part;
	}
	printf("%ld\n", sum);
	return argc > 3 ? atoi(argv[3]) : 0;
}
