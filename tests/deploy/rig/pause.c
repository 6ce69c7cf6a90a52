/* Process 1 of a pod. Ignoring SIGCHLD makes the kernel reap the orphans that it inherits. */
#include <signal.h>

int main(void) {
    sigset_t endings;
    int received;
    sigemptyset(&endings);
    sigaddset(&endings, SIGINT);
    sigaddset(&endings, SIGTERM);
    sigprocmask(SIG_BLOCK, &endings, 0);
    signal(SIGCHLD, SIG_IGN);
    return sigwait(&endings, &received);
}
