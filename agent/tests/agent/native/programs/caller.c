// caller CALLS STATUS: calls `beacon` CALLS times, and as often again in a child. Each prints its sum.

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

double beacon(long step, double sum);
long never_called(long value);

int main(int argc, char **argv)
{
	double sum = 0;
	pid_t child;

	if (argc != 3)
		return never_called(argc);
	child = fork();
	for (long step = 0; step < atol(argv[1]); step++) {
		sum = beacon(step, sum);
		close(open("/dev/null", O_RDONLY));
	}
	printf("sum %.1f\n", sum);
	if (child > 0)
		waitpid(child, NULL, 0);
	return atoi(argv[2]);
}
