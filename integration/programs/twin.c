/* A static function with the same name as one in clones.c. */
static __attribute__((noinline)) int twin(int value) { return value * 7; }

int twin_caller(int value) { return twin(value) + twin(value + 1); }
