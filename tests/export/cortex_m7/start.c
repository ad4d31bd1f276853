/* Starts main on a bare Cortex-M7, with output and exit by semihosting, and reports how much stack it used. */
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

extern char data_start[], data_end[], data_source[], bss_start[], bss_end[], stack_top[];
extern void initialise_monitor_handles(void);
extern int main(void);

enum { WATCHED = 65536, PAINT = 0xA5 };

static void fault(void) { _exit(99); }

void reset(void)
{
    *(volatile uint32_t *)0xE000ED88 |= 0xFu << 20; /* switch the floating-point unit on */
    __asm__ volatile("dsb\n isb");
    memcpy(data_start, data_source, (size_t)(data_end - data_start));
    memset(bss_start, 0, (size_t)(bss_end - bss_start));
    initialise_monitor_handles();

    volatile unsigned char *bottom = (unsigned char *)((uintptr_t)stack_top - WATCHED);
    for (int i = 0; i < WATCHED - 256; ++i) bottom[i] = PAINT;
    const int result = main();
    int untouched = 0;
    while (bottom[untouched] == PAINT) ++untouched;
    printf("stack: %d bytes\n", WATCHED - untouched);
    fflush(stdout);
    _exit(result);
}

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[6])(void);
} vectors = {stack_top, {reset, fault, fault, fault, fault, fault}};
