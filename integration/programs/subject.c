// The functions that benchmarks probe. Built with -O2 -fcf-protection=full, each begins with an
// instruction that the kernel must step.

__attribute__((noipa)) long helper(long value)
{
	return value + 1;
}

// Has a `push` or a `call` in its entry block, as most functions do.
__attribute__((noipa)) long ordinary(long value)
{
	return helper(value) + helper(0) - 1;
}

// Has no instruction that the kernel emulates.
__attribute__((noipa)) long leaf(long value)
{
	return value + 1;
}
