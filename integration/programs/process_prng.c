// bcryptprimitives.dll for Wine 8, which lacks it. Rust's standard library takes its randomness from there.

#include <windows.h>
#include <bcrypt.h>

__declspec(dllexport) BOOL WINAPI ProcessPrng(BYTE *bytes, SIZE_T count)
{
	return count == (ULONG)count && BCryptGenRandom(NULL, bytes, count, BCRYPT_USE_SYSTEM_PREFERRED_RNG) == 0;
}
